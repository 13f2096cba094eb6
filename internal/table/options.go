package table

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/rules"
)

// Scope says which other owners a request counts as itself.
type Scope = rules.Scope

// The scopes. Package rules defines them.
const (
	SameOwnerOnly   = rules.SameOwnerOnly
	SameLockOwner   = rules.SameLockOwner
	SameDescription = rules.SameDescription
	SameBoth        = rules.SameBoth
)

// MountID names a mounted filesystem for as long as anything on it is open.
type MountID = live.MountID

// MountIDOf names the filesystem that has the device number now.
func MountIDOf(dev uint64) MountID { return live.MountIDOf(dev) }

// CloseKind says what the close of one descriptor means for an owner.
type CloseKind uint8

// The meanings, each of which includes those before it.
const (
	// ClosedByOther says that some process has closed a descriptor of the owner's open file.
	ClosedByOther CloseKind = 0
	// ClosedByTaker says that the owner's own process has, so another may be the one to unlock.
	ClosedByTaker CloseKind = 1
	// Abandoned says that its present locks may be taken over or unlocked by the other takers of its description.
	Abandoned CloseKind = 2
)

// ErrKernelConflict is the refusal of LockOptions.BeforeGrant for a lock that no table knows. A request that waits does so by LockOptions.WaitInKernel.
var ErrKernelConflict error = kernelConflict{}

type kernelConflict struct{}

func (kernelConflict) Error() string { return "another program holds a kernel lock there" }

func (kernelConflict) Unwrap() error { return unix.EAGAIN }

// LockOptions are what a mount, or a mirrored File of the library, adds to a request.
type LockOptions struct {
	Scope Scope
	// Replaces has other owners of the same mount that lose the range in the very transaction that
	// grants it. It does not stop their locks from conflicting, and so is of use only for read locks.
	Replaces []*Owner
	// BeforeGrant, if set, runs when the table would grant the request. It either
	// refuses with an error of its own, or calls grant and returns that result.
	BeforeGrant func(grant func() error) error
	// BeforeSleep, if set, runs before the request first sleeps.
	BeforeSleep func()
	// WaitInKernel, if set, waits in the kernel's queue after BeforeGrant has refused with ErrKernelConflict, until it has
	// the kernel's lock or ctx ends. If it fails, the request asks again and again instead.
	// Either way leave, unless nil, has to be called, after the request has been tried again.
	WaitInKernel func(ctx context.Context) (leave func(), err error)

	// Mark and Inherits serve the deprecated shm.Hooks, which describes them. The mount uses neither.
	Mark     func() uint32
	Inherits func(pid int, since time.Duration, mark uint32) bool
}

// label returns the number to store with a lock that is granted now.
func (o *LockOptions) label() uint32 {
	if o.Mark == nil {
		return 0
	}
	return o.Mark()
}

// also returns Inherits in the form that package rules takes.
func (o *LockOptions) also() func(*layout.Owner, *layout.Span) bool {
	inherits := o.Inherits
	if inherits == nil {
		return nil
	}
	return func(owner *layout.Owner, lock *layout.Span) bool {
		return inherits(int(owner.PID), time.Duration(lock.Since), lock.Label)
	}
}

// SessionState is a process's place in a table, which its successor can take up.
type SessionState struct {
	Session uint64
	FD      int    // of the table, or -1
	Name    uint32 // which of the file's names the table has
}

// CallKind is the system call that a mount's owner makes, as far as it is known.
type CallKind uint8

// The calls. FUSE itself tells only flock from the others.
const (
	UnknownCall CallKind = iota
	ClassicCall
	OFDCall
	FlockCall
)
