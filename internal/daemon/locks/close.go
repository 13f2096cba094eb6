package locks

import (
	"context"
	"slices"
	"time"

	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// The kernel tells a mount of a close twice. FLUSH comes at each close of a descriptor, and the closer
// waits for it. RELEASE comes after the last close of the description, in the background.

// stoppedHolderWait bounds how long a close waits for a table that a stopped process has.
const stoppedHolderWait = time.Second

// A Close is that of one descriptor, as a FLUSH tells it.
type Close struct {
	Node, Handle, LockOwner uint64
	Thread                  int
}

// Flush handles the close of one descriptor.
func (m *Manager) Flush(in Close) {
	if f := m.open.file(in.Node); f != nil {
		f.observer.Closing(in)
	}
	d := m.open.description(in.Handle)
	if d == nil {
		return
	}
	d.file.mu.Lock()
	takers := slices.Clone(d.takers)
	mode := d.file.mode
	d.file.mu.Unlock()

	if len(takers) > 0 {
		d.file.handover.BeforeClose(d.handle)
	}
	for _, t := range takers {
		event := closeEvent{taker: t, mode: mode, closer: closerOf(in, t), thread: in.Thread}
		d.runOrLeaveRunning(func() { d.applyClose(event) })
		if event.closer == ownership.TakerItself && t.hasInherited.Load() {
			d.closeDatabaseAtExit(in)
		}
	}
}

// A closeEvent is one close, as it concerns one taker.
type closeEvent struct {
	taker  *taker
	mode   ownership.Mode
	closer ownership.Closer
	thread int // that closes
}

// closerOf returns how the process that closes a descriptor stands to a taker.
func closerOf(in Close, t *taker) ownership.Closer {
	// A FLUSH carries the process's lock_owner, which only classic locks have.
	if t.lockOwner == in.LockOwner && !t.IsFlock() {
		return ownership.TakerItself
	}
	if proc.HasThread(t.pid, in.Thread) {
		return ownership.ItsProcess
	}
	return ownership.Another
}

// applyClose does to a taker's locks what the ownership rules say.
func (d *description) applyClose(event closeEvent) {
	f := d.file
	t := event.taker
	kind, endsLocks := ownership.OnClose(event.mode, event.closer)

	f.mu.Lock()
	isIdle := t.requests == 0
	if event.closer == ownership.TakerItself || event.closer == ownership.ItsProcess && isIdle {
		f.advanceLocked(t, retired)
	}
	canGainLocks := !isIdle || t.state == active
	f.mu.Unlock()

	// An unlock may have left its write-back to this holder; see releaseHold.
	if endsLocks && f.LockPage() != 0 && f.handover.IsExclusive() && t.FirstLock() != nil {
		f.handover.BeforeUnlock(d.handle, table.Everything, table.Unlock, f.m.config.Files.Cache.Yield)
	}
	if endsLocks && isIdle && event.mode == ownership.SQLite {
		if isLeft := d.leaveHoldBehind(t); isLeft {
			f.m.closing.recordClose(t, kind, event.thread)
			return
		}
	}
	if endsLocks && isIdle {
		d.dropTaker(t)
		return
	}
	if endsLocks {
		// Another thread waits through a descriptor of its own, and goes on waiting.
		unlock(t, table.Everything)
		return
	}

	holdsLocks := d.file.m.closing.recordClose(t, kind, event.thread)
	if !holdsLocks && !canGainLocks {
		d.dropTaker(t)
		return
	}
	if event.closer == ownership.TakerItself {
		f.mu.Lock()
		f.advanceLocked(t, orphaned)
		t.closedAt = time.Now()
		f.mu.Unlock()
	}
}

// unlock releases a taker's locks in a range, and leaves its waits alone.
func unlock(t *taker, at table.Range) {
	ctx := context.Background()
	inTable := func() error {
		return t.owner.LockWith(ctx, table.Request{Range: at, Type: table.Unlock}, table.LockOptions{})
	}
	// It fails only on a damaged table, which grants nobody anything.
	_ = t.description.file.mirrors[t.space()].release(ctx, t, at, table.SameOwnerOnly, inTable)
}

// runOrLeaveRunning runs part of a close. If the table's mutex is held, perhaps by a stopped process,
// it waits for at most stoppedHolderWait, and the work then finishes in the background.
func (d *description) runOrLeaveRunning(work func()) {
	tbl := d.file.table.Load()
	if tbl == nil || !tbl.MutexIsHeld() {
		work()
		return
	}
	done := make(chan struct{})
	fd := d.handle.RetainFD() // the work may outlast the handle
	go func() {
		work()
		fd.Release()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(stoppedHolderWait):
	}
}

// Releasing announces a RELEASE before any later request is read. It does not block.
func (m *Manager) Releasing(fh uint64) {
	m.config.Files.Handles.Releasing(fh)
	m.open.markReleasing(fh)
}

// AllNodes stands for every node in a call of WaitForReleases.
const AllNodes = 0

// WaitForReleases returns when the releases of a node that were read before now are finished.
func (m *Manager) WaitForReleases(ctx context.Context, node uint64) error {
	for _, d := range m.open.releasingOf(node) {
		select {
		case <-d.released:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Release handles the last close of a description, which ends all its locks.
func (m *Manager) Release(fh uint64) {
	d := m.open.description(fh)
	if d == nil {
		return
	}
	f := d.file
	f.mu.Lock()
	takers := slices.Clone(d.takers)
	f.mu.Unlock()

	// A mapping can keep a description, and its locks, past the last FLUSH.
	if len(takers) > 0 {
		d.file.handover.BeforeClose(d.handle)
	}
	d.closeBackingLocks()
	d.forgetForeign()
	d.forgetConnection()
	f.retain() // for endLocks, which may outlast the description
	d.runOrLeaveRunning(func() {
		d.endLocks(takers)
		f.release()
	})

	m.open.removeDescription(d)
	f.release()
	close(d.released)
}

// endLocks drops a released description's takers, and lets the mirrors do without its descriptor.
func (d *description) endLocks(takers []*taker) {
	for _, t := range takers {
		d.dropTaker(t)
	}
	if d.file.table.Load() == nil {
		return
	}
	for space := range d.file.mirrors {
		d.file.mirrors[space].afterRelease(d)
	}
}
