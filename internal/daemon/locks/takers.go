package locks

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A taker is one process, with one lock_owner, locking through one description.
type taker struct {
	*table.Owner
	caller
	lockOwner uint64
	pid       int
	closing   closing
	hinted    atomic.Bool
	holder    atomic.Int64 // the process that was last found to have its description; see nameLiveHolder
	// file.mu guards these.
	state
	calls    int
	asked    *table.Range // spans all that it has asked for, or is nil
	closedAt time.Time    // when it became a stray
}

// A taker's state goes from active to one of the others, and never back.
type state uint8

const (
	active state = iota
	// retired: its process has closed a descriptor, and may be gone. The kernel gives
	// a dead process's lock_owner to the next, so later requests get a new taker.
	retired
	stray   // it is retired and still has locks, which only another descriptor can be keeping
	dropped // it has left its description
)

// A caller is what /proc says of a taker.
type caller struct {
	kind table.CallKind
	uid  uint32
}

type callerKey struct {
	lockOwner uint64
	pid       int
}

// callers remembers those of classic takers, whose lock_owner comes again with each open.
type callers struct {
	mu      sync.Mutex
	classic map[callerKey]caller
}

// of reads /proc, so no mutex may be held.
func (c *callers) of(in *fuse.LkIn, pid int) caller {
	key := callerKey{in.Owner, pid}
	c.mu.Lock()
	known, found := c.classic[key]
	c.mu.Unlock()
	if found && !isFlock(in) {
		return known
	}
	known = caller{kindOf(in), creds.UID(&in.Caller)}
	if known.kind == table.ClassicCall {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.classic == nil || len(c.classic) >= 1024 {
			c.classic = map[callerKey]caller{}
		}
		c.classic[key] = known
	}
	return known
}

func isFlock(in *fuse.LkIn) bool { return in.LkFlags&fuse.LK_FLOCK != 0 }

func kindOf(in *fuse.LkIn) table.CallKind {
	if isFlock(in) {
		return table.FlockCall
	}
	number, args, known := proc.CurrentSyscall(int(in.Pid))
	switch cmd := uint32(args[1]); {
	case !known || number != unix.SYS_FCNTL:
		return table.UnknownCall
	case cmd == unix.F_OFD_GETLK || cmd == unix.F_OFD_SETLK || cmd == unix.F_OFD_SETLKW:
		return table.OFDCall
	}
	return table.ClassicCall
}

// takerOf needs file.mu. An unlock or a query carries no pid.
func (d *description) takerOf(in *fuse.LkIn) *taker {
	for _, t := range d.takers {
		if t.state == active && t.lockOwner == in.Owner && (t.kind == table.FlockCall) == isFlock(in) && (in.Lk.Pid == 0 || int(in.Lk.Pid) == t.pid) {
			return t
		}
	}
	return nil
}

// enlist returns the request's taker with file.mu held.
func (m *Manager) enlist(in *fuse.LkIn, d *description, tbl table.MountView) *taker {
	f := d.file
	f.mu.Lock()
	if t := d.takerOf(in); t != nil {
		return t
	}
	f.mu.Unlock()
	fresh := &taker{lockOwner: in.Owner, pid: int(in.Lk.Pid)}
	if fresh.pid == 0 {
		fresh.pid = proc.ProcessOfThread(int(in.Pid))
	}
	fresh.caller = m.callers.of(in, fresh.pid)
	fresh.Owner = tbl.NewTaker(table.Identity{
		PID: fresh.pid, UID: fresh.uid, Handle: uint32(in.Fh), LockOwner: in.Owner, DescriptionID: d.family, Flock: isFlock(in),
	}, fresh.kind)
	f.mu.Lock()
	if t := d.takerOf(in); t != nil {
		fresh.Close()
		return t
	}
	d.takers = append(d.takers, fresh)
	f.countOpens(fresh, 1)
	return fresh
}

func (f *file) countOpens(t *taker, by int) {
	if t.kind == table.OFDCall {
		f.ofd += by
	} else if t.kind != table.FlockCall {
		f.opens[t.pid] += by
		if f.opens[t.pid] == 0 {
			delete(f.opens, t.pid)
		}
	}
}

// become needs file.mu.
func (f *file) become(t *taker, next state) {
	if next <= t.state {
		return
	}
	if t.state == stray {
		f.strays--
	} else if next == stray {
		f.strays++
	}
	t.state = next
}

// drop ends a taker with its locks.
func (m *Manager) drop(d *description, t *taker) {
	f := d.file
	f.mu.Lock()
	if t.state != dropped {
		d.takers = slices.DeleteFunc(d.takers, func(other *taker) bool { return other == t })
		f.countOpens(t, -1)
		f.become(t, dropped)
	}
	asked := t.asked
	f.mu.Unlock()
	m.closings.forget(t)
	if asked == nil {
		t.Close()
		return
	}
	_ = m.release(context.Background(), f, t, *asked, table.SameOwnerOnly, func() error { t.Close(); return nil })
}
