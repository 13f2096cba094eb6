package shm

import (
	"math"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table"
)

// Infinity is the End of a range that has none.
const Infinity = math.MaxInt64

// Range is the bytes from Start to End, both included.
type Range struct{ Start, End int64 }

// Len returns the length as fcntl gives it: 0 for a range that has no end.
func (r Range) Len() int64 { return table.Range(r).Len() }

// Type is the type of a lock. The values are those of fcntl.
type Type int16

// The types.
const (
	Read   Type = unix.F_RDLCK
	Write  Type = unix.F_WRLCK
	Unlock Type = unix.F_UNLCK
)

// String returns "read", "write" or "unlock".
func (t Type) String() string { return table.Type(t).String() }

// Identity says who an owner is.
type Identity struct {
	PID int
	UID uint32
	// Handle is a descriptor's number, or a mount's number for an open file.
	Handle uint32
	// Mount is the device of the mount that keeps this owner for process PID,
	// or 0 if the owner is this process's own. A mount's owner outlives this
	// process for as long as process PID lives.
	Mount uint32
	// Group and Family say which of a mount's owners can count as one: those of one lock_owner, and of one open file.
	Group, Family uint64
	// Flock puts the owner's locks in a space of their own.
	Flock bool
}

// Request asks to lock, convert or unlock a range.
type Request struct {
	Range
	Type Type
	// Wait makes a conflicting request sleep instead of fail.
	Wait bool
	// Fair makes a waiting request queue behind older waiters that it conflicts with.
	Fair bool
	// Detect lets the wait count towards deadlocks.
	Detect bool
	// Deprecated: only a mount's owners count others as themselves.
	Scope Scope
	// Deprecated: a lock is its process's, whichever thread took it.
	Thread int32
	// Deprecated: see [Hooks].
	Hooks *Hooks
}

// Lock describes a lock or a waiter at one moment.
type Lock struct {
	Range
	Type    Type
	Waiting bool
	// Identity is the owner's. Its PID is as this process sees it, or 0 if it cannot.
	Identity
	// Owner tells this table's present owners apart.
	Owner   int
	Command string
	// Since is when it was taken or asked for, on CLOCK_BOOTTIME.
	Since time.Duration
	// Exited says that the process is gone, although its lock is not.
	Exited bool
	// Classic says that it is known to come from a classic fcntl call on a mount: not from F_OFD_* or flock.
	Classic bool
	// Closing is the device of another process's mount, if that mount may be
	// about to hear of the last close that ends this lock; otherwise 0.
	Closing uint32
	// Blockers, for a waiter in a listing, are the positions in that listing of
	// one lock or waiter of each owner that it waits for.
	Blockers []int
}

// Conflict is the error for a request that does not wait and meets a lock. It matches unix.EAGAIN.
type Conflict struct{ Blocker Lock }

func (c *Conflict) Error() string {
	blocker := table.Lock{Type: table.Type(c.Blocker.Type)}
	blocker.PID = c.Blocker.PID
	return (&table.Conflict{Blocker: blocker}).Error()
}

// Unwrap returns unix.EAGAIN.
func (c *Conflict) Unwrap() error { return unix.EAGAIN }

// Deadlock is the error for a wait that closes a cycle. It matches unix.EDEADLK.
type Deadlock table.Deadlock

// Error names each wait of the cycle, with paths and commands quoted.
func (d *Deadlock) Error() string { return (*table.Deadlock)(d).Error() }

// Unwrap returns unix.EDEADLK.
func (d *Deadlock) Unwrap() error { return unix.EDEADLK }
