// Package hosting has the terms in which a mount keeps locks for other
// processes. Package shm takes them as arguments, and so keeps that part of
// itself from programs outside this module.
package hosting

import (
	"context"
	"fmt"

	"golang.org/x/sys/unix"
)

// Scope says which other owners a request counts as itself: its kin. Their
// locks do not conflict with it, and it converts and unlocks them as it does its own.
type Scope uint8

// The scopes. In all but Alone, a request also takes over the locks that an owner of its family has abandoned.
const (
	Alone    Scope = 0 // no kin
	ByGroup  Scope = 1 // the owners of its group
	ByFamily Scope = 2 // the owners of its family
	ByBoth   Scope = 3 // the owners that are of both
)

// Closing says what the close of one descriptor means for an owner.
type Closing uint8

// The meanings, each of which includes those before it.
const (
	// Flushed: a descriptor of the owner's open file was closed, perhaps the last.
	Flushed Closing = 0
	// Left: the owner's own process closed it, so another may be the one to unlock.
	Left Closing = 1
	// Abandoned: its present locks may be taken over or unlocked by its family.
	Abandoned Closing = 2
)

// ErrOutside is the refusal of Terms.Admit for a lock that no table knows. A request that waits does so by Terms.Queue.
var ErrOutside error = outsideError{}

type outsideError struct{}

func (outsideError) Error() string { return "another program holds a kernel lock there" }

func (outsideError) Unwrap() error { return unix.EAGAIN }

// Terms are a mount's part in one request.
type Terms struct {
	Scope Scope
	// Admit, if set, runs when the table would grant the request. It either
	// refuses with an error of its own, or calls grant and returns that result.
	Admit func(grant func() error) error
	// Sleeps, if set, runs before the request first sleeps.
	Sleeps func()
	// Queue, if set, waits in the kernel's queue after Admit has refused with ErrOutside, until it has
	// the kernel's lock or ctx ends. If it fails, the request asks again and again instead.
	// Either way leave, unless nil, has to be called, after the request has been tried again.
	Queue func(ctx context.Context) (leave func(), err error)
}

// Seat is a process's place in a table, which its successor can take up.
type Seat struct {
	Session uint64
	FD      int    // of the table, or -1
	Name    uint32 // which of the file's names the table has
}

// Call is the system call that a mount's owner makes, as far as it is known.
type Call uint8

// The calls. FUSE itself tells only flock from the others.
const (
	UnknownCall Call = iota
	ClassicCall
	OFDCall
	FlockCall
)

// Mount names a mounted filesystem for as long as anything on it is open.
type Mount struct {
	Dev uint32
	// Birth tells it from a later one with that device number, or is 0 if unknown.
	Birth uint32
}

// The kernel lists each FUSE filesystem here until its last open file is
// closed, whatever has become of its daemon and its mount points.
const devices = "/sys/class/bdi"

func birthOf(dev uint32) (uint32, error) {
	var st unix.Stat_t
	err := unix.Lstat(fmt.Sprintf("%s/%d:%d", devices, unix.Major(uint64(dev)), unix.Minor(uint64(dev))), &st)
	return uint32(st.Ino), err
}

// MountOf names the filesystem that has the device number now.
func MountOf(dev uint64) Mount {
	birth, _ := birthOf(uint32(dev))
	return Mount{uint32(dev), birth}
}

// Gone reports whether it is certain that nobody has a file of the mount open any more.
func (m Mount) Gone() bool {
	var fs unix.Statfs_t
	if m.Birth == 0 || unix.Statfs(devices, &fs) != nil || fs.Type != unix.SYSFS_MAGIC {
		return false
	}
	birth, err := birthOf(m.Dev)
	return err == unix.ENOENT || err == nil && birth != m.Birth
}
