// Package daemon is the rlfs filesystem: a FUSE passthrough of a directory, on
// which fcntl locks belong to the open file description and live in the shared
// tables of package shm. docs/locking.md has the rules.
//
// [Mount] serves from the calling process, and sets that process's umask to 0.
// The process must not use its own mount: if it were killed during such a call,
// it would wait for itself for good. Most programs run the rlfs command instead.
package daemon
