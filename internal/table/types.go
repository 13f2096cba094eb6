package table

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/waits"
)

// Infinity is the End of a range that has none.
const Infinity = rules.Infinity

// Range is the bytes from Start to End, both included.
type Range = rules.Range

// Everything is the range of all bytes.
var Everything = rules.Everything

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

// identify is describe with what takes system calls: the pid of a process of another namespace, and whether it is still there.
func identify(e *store.Entry, session uint64) Lock {
	l := describe(e, session)
	if l.PID == 0 || e.Owner.Flags&layout.TakerClosed != 0 {
		l.PID, l.Exited = holderOf(&e.Owner, l.PID)
	}
	return l
}

// holderOf returns an owner's pid in this namespace, or else the one that it had. If a handover's
// recipient has exited and left its locks to other processes, it returns one of those.
func holderOf(owner *layout.Owner, had int) (pid int, exited bool) {
	pid, exited = live.ProcessOf(owner).Find()
	if exited && owner.Session >= live.Handovers {
		pid = live.HolderOfHandover(owner.Session)
		return pid, pid == 0
	}
	return cmp.Or(pid, had), exited
}

// describe returns an entry as a session sees it. It makes no system call, and so may run within a
// transaction.
func describe(e *store.Entry, session uint64) Lock {
	o := &e.Owner
	l := Lock{
		Range: rules.RangeOf(&e.Span), Type: Read, Waiting: e.Waits(),
		Identity: Identity{
			PID: int(o.PID), UID: o.UID, Handle: o.Handle, Mount: o.Mount,
			LockOwner: o.LockOwner, DescriptionID: o.DescriptionID, Flock: o.Flags&layout.Flock != 0,
		},
		Owner: int(e.Span.Owner), Command: e.Command(), Since: time.Duration(e.Span.Since),
		Classic: o.Mount != 0 && o.Flags&layout.Classic != 0,
	}
	if e.Span.Writes() {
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
	if c.Blocker.PID == 0 {
		return fmt.Sprintf("an unknown process holds a %s lock there", c.Blocker.Type)
	}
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

// deadlockOf describes a cycle as an error.
func deadlockOf(steps []waits.Step) error {
	d := &Deadlock{}
	for i := range steps {
		l := identify(&steps[i].Waiter, 0)
		d.cycle = append(d.cycle, fmt.Sprintf("process %d (%q) waits to %s %d+%d of %q", l.PID, l.Command, l.Type, l.Start, l.Len(), steps[i].Path))
	}
	d.cycle = append(d.cycle, fmt.Sprintf("process %d", identify(&steps[0].Waiter, 0).PID))
	return d
}
