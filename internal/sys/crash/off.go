//go:build !rlfs_crash

// Package crash marks the places at which tests kill or stop a process.
// Without the build tag rlfs_crash the marks compile to nothing.
package crash

// Point marks a step of a change.
func Point(string) {}

// Planted is false without the build tag rlfs_crash.
func Planted(string) bool { return false }
