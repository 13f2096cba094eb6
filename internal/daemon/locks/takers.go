package locks

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A taker is one process, with one lock_owner, locking through one description.
type taker struct {
	owner       *table.Owner
	description *description
	caller
	lockOwner uint64
	pid       int

	closing    closingMark
	hinted     atomic.Bool  // the log has said why it is held up
	lastHolder atomic.Int64 // the process that was last found to have its description; see findLiveHolder

	// exclusiveVFS is set while it may be a connection of SQLite's unix-excl VFS, to the library that
	// has called. See ownership.SQLiteRequest.BeganExclusive.
	exclusiveVFS atomic.Pointer[proc.Library]
	// These are for inherited.go.
	isConnected, hasInherited, metHoldLeftBehind atomic.Bool

	// file.mu guards these.
	state    takerState
	requests int          // under way
	asked    *table.Range // spans all that it has ever asked for, or is nil
	closedAt time.Time    // when it became orphaned
}

// A takerState only ever rises.
type takerState uint8

const (
	// active takers get the requests of their process.
	active takerState = iota
	// retired says that its process has closed a descriptor, and may be gone. The kernel gives a dead
	// process's lock_owner to the next, so later requests get a new taker.
	retired
	// orphaned says that it is retired and still has locks, which only another descriptor of its
	// description can be keeping alive.
	orphaned
	// dropped says that it has been removed from its description.
	dropped
)

func (t *taker) IsFlock() bool { return t.kind == table.FlockCall }

// isClassic reports whether the taker makes classic fcntl calls, or may.
func (t *taker) isClassic() bool { return t.kind == table.ClassicCall || t.kind == table.UnknownCall }

func (t *taker) isOrphaned() bool {
	f := t.description.file
	f.mu.Lock()
	defer f.mu.Unlock()
	return t.state == orphaned
}

func (t *taker) space() lockSpace {
	if t.IsFlock() {
		return flockSpace
	}
	return rangeSpace
}

// A caller is what /proc says of a taker.
type caller struct {
	kind table.CallKind
	uid  uint32
}

// A callerKey names a classic taker's process, whose lock_owner comes again with each open.
type callerKey struct {
	lockOwner uint64
	pid       int
}

// callerOf may read /proc, which can wait for the mount, so no mutex may be held.
func (m *Manager) callerOf(in *Request, pid int) (known caller) {
	key := callerKey{in.LockOwner, pid}
	if !in.Flock && m.callers.With(key, func(c caller) { known = c }) {
		return known
	}
	known = caller{callKindOf(in), creds.UIDOf(in.Thread, in.UID)}
	if known.kind == table.ClassicCall {
		m.callers.Add(key, known)
	}
	return known
}

// callKindOf looks at the system call in which the caller waits, since FUSE sends the same request
// for a classic call and an OFD one.
func callKindOf(in *Request) table.CallKind {
	if in.Flock {
		return table.FlockCall
	}
	call, known := proc.RequestingSyscall(in.Thread)
	if !known || call.Number != unix.SYS_FCNTL {
		return table.UnknownCall
	}
	switch uint32(call.Args[1]) {
	case unix.F_OFD_GETLK, unix.F_OFD_SETLK, unix.F_OFD_SETLKW:
		return table.OFDCall
	}
	return table.ClassicCall
}

// findTakerLocked returns the active taker that a request belongs to, or nil.
func (d *description) findTakerLocked(in *Request) *taker {
	for _, t := range d.takers {
		samePID := in.PID == 0 || in.PID == t.pid // an unlock or a query carries no pid
		if t.state == active && t.lockOwner == in.LockOwner && t.IsFlock() == in.Flock && samePID {
			return t
		}
	}
	return nil
}

// newTaker returns a taker for a request, which is not yet one of its description's. No mutex may be held.
func (d *description) newTaker(in *Request, tbl *table.Table) *taker {
	m := d.file.m
	t := &taker{description: d, lockOwner: in.LockOwner, pid: in.PID}
	if t.pid == 0 {
		t.pid = proc.ProcessOfThread(in.Thread)
	}
	t.caller = m.callerOf(in, t.pid)
	who := table.Identity{PID: t.pid, UID: t.uid, Handle: uint32(in.Handle), LockOwner: in.LockOwner, DescriptionID: d.id, Flock: t.IsFlock()}
	t.owner = tbl.ForMount(m.config.Mount).NewTaker(who, t.kind)
	return t
}

func (d *description) addTakerLocked(t *taker) {
	d.takers = append(d.takers, t)
	d.file.countTakerLocked(t, 1)
}

func (f *file) countTakerLocked(t *taker, count int) {
	switch {
	case t.kind == table.OFDCall:
		f.ofdTakers += count
	case t.isClassic():
		f.classicTakers[t.pid] += count
		if f.classicTakers[t.pid] == 0 {
			delete(f.classicTakers, t.pid)
		}
		f.indexTakerLocked(t, count > 0)
	}
}

func (f *file) indexTakerLocked(t *taker, adds bool) {
	takers := slices.DeleteFunc(f.byLockOwner[t.lockOwner], func(other *taker) bool { return other == t })
	if adds {
		takers = append(takers, t)
	}
	f.byLockOwner[t.lockOwner] = takers
	if len(takers) == 0 {
		delete(f.byLockOwner, t.lockOwner)
	}
}

// advanceLocked moves a taker on to a state, unless it is there or further already.
func (f *file) advanceLocked(t *taker, next takerState) {
	if next <= t.state {
		return
	}
	if t.state == orphaned {
		f.orphans--
	}
	if next == orphaned {
		f.orphans++
	}
	t.state = next
}

// recordAskedLocked widens what the taker is known to have asked for. That bounds the work of
// dropping it, and stands in for its locks if the table is damaged.
func (t *taker) recordAskedLocked(at table.Range) {
	t.asked = widen(t.asked, at)
}

// widen returns the least range that covers another and a hull, which may be nil. It never changes the
// hull in place, since dropTaker uses one without the mutex.
func widen(hull *table.Range, at table.Range) *table.Range {
	switch {
	case hull == nil:
		return new(at)
	case hull.Covers(at):
		return hull
	}
	return &table.Range{Start: min(hull.Start, at.Start), End: max(hull.End, at.End)}
}

// dropTaker ends a taker, with its locks. It may be repeated.
func (d *description) dropTaker(t *taker) {
	f := d.file
	f.mu.Lock()
	if t.state != dropped {
		d.takers = slices.DeleteFunc(d.takers, func(other *taker) bool { return other == t })
		f.countTakerLocked(t, -1)
		f.advanceLocked(t, dropped)
		// The kernel gives a dead process's lock_owner to the next.
		if len(f.byLockOwner[t.lockOwner]) == 0 {
			f.removeExceptionLocked(&f.sqlite.unguarded, t.lockOwner)
		}
	}
	asked := t.asked
	f.mu.Unlock()
	d.file.m.closing.remove(t)
	f.observer.TakerEnded(t)
	if asked == nil {
		t.owner.Close()
		return
	}
	closeOwner := func() error {
		t.owner.Close()
		return nil
	}
	// With a context that never ends, only closeOwner could fail.
	_ = f.mirrors[t.space()].release(context.Background(), t, *asked, table.SameOwnerOnly, closeOwner)
}

// takerOfLock returns the taker of one of this mount's range locks, with its state. If that has been
// dropped, the taker is nil.
func (m *Manager) takerOfLock(l *table.Lock) (*taker, takerState) {
	d := m.descriptionOfLock(l.DescriptionID)
	if d == nil {
		return nil, dropped
	}
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	for _, t := range d.takers {
		if t.lockOwner == l.LockOwner && t.pid == l.PID && !t.IsFlock() {
			return t, t.state
		}
	}
	return nil, dropped
}
