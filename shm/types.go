package shm

import (
	"bytes"
	"fmt"
	"math"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/live"
)

// Limits. Past one, a request fails with unix.ENOLCK. Later releases may raise them.
const (
	maxRanges  = 2_000_000 // in one table
	maxWaiters = 50_000    // in one table
	maxOwners  = 200_000   // in one table
	maxTables  = 30_000    // in one process: each is a mapping, and Linux allows 65,530
)

// Infinity is the End of a range that has none.
const Infinity = math.MaxInt64

// Range is the bytes from Start to End, both included.
type Range struct{ Start, End int64 }

var everything = Range{0, Infinity}

func rangeOf(s *layout.Span) Range { return Range{s.Start, s.End} }

// Len returns the length as fcntl gives it: 0 for a range that has no end.
func (r Range) Len() int64 {
	if r.End == Infinity {
		return 0
	}
	return r.End - r.Start + 1
}

// Type is the type of a lock. The values are those of fcntl.
type Type int16

// The types.
const (
	Read   Type = unix.F_RDLCK
	Write  Type = unix.F_WRLCK
	Unlock Type = unix.F_UNLCK
)

// String returns "read", "write" or "unlock".
func (t Type) String() string {
	switch t {
	case Read:
		return "read"
	case Write:
		return "write"
	}
	return "unlock"
}

// A space is a set of locks that can meet each other.
type space uint8

const (
	rangeSpace space = iota
	flockSpace
	accessSpace // reads and writes under way; see access.go
	noteSpace   // who waits where; see notes.go
)

func (s space) tree(role int) uint8 { return uint8(s)*layout.Roles + uint8(role) }

func spaceOf(s *layout.Span) space { return space(s.Tree / layout.Roles) }

func writes(s *layout.Span) bool { return s.Flags&layout.Write != 0 }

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
	// Closing is the device of another process's mount, if that mount may be
	// about to hear of the last close that ends this lock; otherwise 0.
	Closing uint32
	// Blockers, for a waiter in a listing, are the positions in that listing of
	// one lock or waiter of each owner that it waits for.
	Blockers []int
}

// An entry is a copy of a lock or waiter and of its owner, which outlasts the mutex.
type entry struct {
	id    layout.ID
	span  layout.Span
	owner layout.Owner
}

func processOf(o *layout.Owner) live.Process {
	return live.Process{PID: o.PID, NS: o.PIDNS, Birth: o.Birth}
}

// lock describes the entry to a process with that session.
func (e *entry) lock(session uint64) Lock {
	l := e.describe(session)
	if l.PID == 0 {
		l.PID, _ = processOf(&e.owner).Find()
	}
	return l
}

// describe is lock without system calls: a process of another namespace gets PID 0.
func (e *entry) describe(session uint64) Lock {
	o := &e.owner
	command, _, _ := bytes.Cut(o.Command[:], []byte{0})
	l := Lock{
		Range: rangeOf(&e.span), Type: Read, Waiting: e.span.Life.Kind() == layout.KindWaiter,
		Identity: Identity{
			PID: int(o.PID), UID: o.UID, Handle: o.Handle, Mount: o.Mount,
			Group: o.Group, Family: o.Family, Flock: spaceOf(&e.span) == flockSpace,
		},
		Owner: int(e.span.Owner), Command: string(command), Since: time.Duration(e.span.Since),
	}
	if writes(&e.span) {
		l.Type = Write
	}
	if o.PIDNS != live.Namespace() {
		l.PID = 0
	}
	if o.Flags&layout.Closing != 0 && o.Session != session {
		l.Closing = o.Mount
	}
	return l
}

// Conflict is the error for a request that does not wait and meets a lock. It matches unix.EAGAIN.
type Conflict struct{ Blocker Lock }

func (c *Conflict) Error() string {
	return fmt.Sprintf("process %d holds a %s lock there", c.Blocker.PID, c.Blocker.Type)
}

// Unwrap returns unix.EAGAIN.
func (c *Conflict) Unwrap() error { return unix.EAGAIN }

// Deadlock is the error for a wait that closes a cycle. It matches unix.EDEADLK.
type Deadlock struct {
	cycle []string
}

// Error names each wait of the cycle, with paths and commands quoted.
func (d *Deadlock) Error() string { return "deadlock: " + strings.Join(d.cycle, ", held by ") }

// Unwrap returns unix.EDEADLK.
func (d *Deadlock) Unwrap() error { return unix.EDEADLK }

// tableError says why a table cannot be used. It matches unix.ENOLCK and its cause.
type tableError struct {
	name  string
	cause error
}

func (e *tableError) Error() string {
	return fmt.Sprintf("lock table %s/%s: %v", live.Dir, e.name, e.cause)
}

func (e *tableError) Unwrap() []error { return []error{unix.ENOLCK, e.cause} }
