//go:build rlfs_crash

// Package crash marks the places at which tests kill or stop a process.
//
// RLFS_CRASH=N kills the process at the Nth point that it passes, and RLFS_CRASH=NAME at the first of that name.
// RLFS_STOP=NAME stops it at the first point of that name.
// Either first prints the name of the point to standard error.
package crash

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

var (
	killAt, _ = strconv.ParseInt(os.Getenv("RLFS_CRASH"), 10, 64)
	stopAt    = os.Getenv("RLFS_STOP")
	passed    atomic.Int64
	stopped   atomic.Bool
)

// Point marks a step of a change.
func Point(name string) {
	switch {
	case passed.Add(1) == killAt || name == os.Getenv("RLFS_CRASH"):
		raise(name, unix.SIGKILL)
	case name == stopAt && !stopped.Swap(true):
		raise(name, unix.SIGSTOP)
	}
}

// raise signals this very thread, so that it runs no further instruction first.
func raise(name string, signal unix.Signal) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	fmt.Fprintln(os.Stderr, "point", name)
	_ = unix.Tgkill(unix.Getpid(), unix.Gettid(), signal)
}
