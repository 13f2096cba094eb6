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
	Alone    = rules.Alone
	ByGroup  = rules.ByGroup
	ByFamily = rules.ByFamily
	ByBoth   = rules.ByBoth
)

// Mount names a mounted filesystem for as long as anything on it is open.
type Mount = live.Mount

// MountOf names the filesystem that has the device number now.
func MountOf(dev uint64) Mount { return live.MountOf(dev) }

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

	// Mark and Inherits serve the deprecated shm.Hooks, which describes them. The mount uses neither.
	Mark     func() uint32
	Inherits func(pid int, since time.Duration, mark uint32) bool
}

// label returns the number to store with a lock that is granted now.
func (o *Terms) label() uint32 {
	if o.Mark == nil {
		return 0
	}
	return o.Mark()
}

// also returns Inherits in the form that package rules takes.
func (o *Terms) also() func(*layout.Owner, *layout.Span) bool {
	inherits := o.Inherits
	if inherits == nil {
		return nil
	}
	return func(owner *layout.Owner, lock *layout.Span) bool {
		return inherits(int(owner.PID), time.Duration(lock.Since), lock.Label)
	}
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
