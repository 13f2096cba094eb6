package locks

import (
	"context"
	"log/slog"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// This file carries out the rules of package ownership for a WAL connection that is carried across a fork.

// A Connection ties the handle of a WAL index to the other files of the connection that has opened it. SQLite
// keeps that handle of the database open for as long as the index (setPendingFd in os_unix.c).
type Connection struct {
	Index, Database uint64
	// WAL is a node.
	WAL uint64
}

var connectionByte = dblocks.ConnectionByte

// isOnIndex reports whether a request is on a WAL index under the guard.
func (r *request) isOnIndex() bool {
	return r.mode == ownership.SQLite && r.taker.isClassic() && r.file.LockPage() == 0
}

// sibling is handover.File.Sibling, within the limit on calls to the source.
func (d *description) sibling(suffix string) uint64 {
	d.file.m.sourceCalls.Enter()
	defer d.file.m.sourceCalls.Leave()
	return d.file.handover.Sibling(suffix)
}

// recordConnection follows a grant of the connection byte.
func (r *request) recordConnection() {
	r.taker.isConnected.Store(true)
	if r.connection.Load() != nil {
		return
	}
	database := r.m.open.file(r.sibling(""))
	if database == nil {
		return
	}
	// Of several copies of SQLite, this one has opened its database last.
	c := Connection{Index: r.handle.ID, WAL: r.sibling(dblocks.WALSuffix)}
	takers := database.ClassicTakers(r.taker.lockOwner)
	for _, t := range takers {
		if t.PID() == r.taker.pid && t.Handle() < c.Index && (len(takers) == 1 || t.FirstLock() != nil) {
			c.Database = max(c.Database, t.Handle())
		}
	}
	if c.Database != 0 {
		r.m.config.Recorder.ConnectionOpened(c)
		r.m.addConnection(c)
	}
}

func (m *Manager) addConnection(c Connection) {
	index, database := m.open.description(c.Index), m.open.description(c.Database)
	if index == nil {
		m.config.Recorder.ConnectionClosed(c.Index)
		return
	}
	index.connection.Store(&c)
	if database != nil {
		index.databaseFile.Store(database.file)
		database.file.mu.Lock()
		defer database.file.mu.Unlock()
		database.file.sqlite.indexes = append(database.file.sqlite.indexes, index)
	}
}

// forgetConnection follows the release of a description.
func (d *description) forgetConnection() {
	if d.connection.Load() == nil {
		return
	}
	d.file.m.config.Recorder.ConnectionClosed(d.handle.ID)
	if f := d.databaseFile.Load(); f != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.sqlite.indexes = slices.DeleteFunc(f.sqlite.indexes, func(other *description) bool { return other == d })
	}
}

// guardInherited precedes each request. Its result is the request's if it is not 0.
func (r *request) guardInherited(ctx context.Context, in *Request) unix.Errno {
	switch {
	case r.mode != ownership.SQLite || !r.taker.isClassic() || r.isForeign || in.Type == table.Unlock:
	case r.isOnIndex():
		return r.connectIfInherited(ctx, in)
	case r.at == dblocks.UsualLockPage.Shared() && in.Type == table.Write:
		if mayAsk := r.prepareExclusive(); !mayAsk {
			return unix.EAGAIN
		}
	}
	return 0
}

func (r *request) connectIfInherited(ctx context.Context, in *Request) unix.Errno {
	c := r.connection.Load()
	if c == nil || r.at.End >= connectionByte.Start || r.isConnected(ctx) {
		return 0
	}
	database := r.m.open.description(c.Database)
	var holds []hold
	if database != nil {
		holds = database.file.holds()
	}
	// A process that has closed a duplicate of the index still has its hold.
	hasHold := slices.ContainsFunc(holds, r.isOwn)
	if !hasHold {
		if wasKnown := r.taker.hasInherited.Swap(true); !wasKnown {
			r.file.observer.UsesInheritedConnection(r.call(in.Type))
		}
	}

	inherited := ownership.Inherited{HasNames: database != nil && r.hasNames()}
	inherited.WasHeld = slices.ContainsFunc(holds, func(h hold) bool { return h.state == orphaned || h.description == database })
	if inherited.HasNames && !inherited.WasHeld {
		user, _ := r.m.Query(ctx, in.tryInstead(c.Index, connectionByte, table.Write)) // a failure shows none
		inherited.HasOtherUser = user != nil
	}
	if !inherited.IsCurrent() {
		return r.answerStale(in.Type)
	}
	return r.connect(ctx, in, c, hasHold)
}

func (r *request) isConnected(ctx context.Context) bool {
	if !r.taker.isConnected.Load() { // a new server has to ask the table
		own, _ := r.taker.owner.Held(ctx, connectionByte)
		r.taker.isConnected.Store(len(own) > 0)
	}
	return r.taker.isConnected.Load()
}

// hasNames implements ownership.Inherited.HasNames, for an index that has a Connection.
func (d *description) hasNames() bool {
	return d.sibling(dblocks.WALSuffix) == d.connection.Load().WAL && d.sibling(dblocks.IndexSuffix) == d.file.node
}

// tryInstead returns a request of the same caller for another lock, which does not wait.
func (in *Request) tryInstead(handle uint64, at table.Range, typ table.Type) *Request {
	other := *in
	other.Handle, other.Range, other.Type, other.Wait = handle, at, typ, false
	return &other
}

// connect takes a connection's two locks for the caller. SQLite asks again if it is refused meanwhile. The
// connection byte comes last, so that a server which dies in between leaves the work to the next.
func (r *request) connect(ctx context.Context, in *Request, c *Connection, hasHold bool) unix.Errno {
	shared := dblocks.UsualLockPage.Shared()
	if !hasHold {
		if status := r.m.Lock(ctx, in.tryInstead(c.Database, shared, table.Read), r.yield); status != 0 {
			return status
		}
	}
	// The last connection may have closed just before the hold.
	if r.hasNames() {
		return r.m.Lock(ctx, in.tryInstead(c.Index, connectionByte, table.Read), r.yield)
	}
	if !hasHold {
		_ = r.m.Lock(ctx, in.tryInstead(c.Database, shared, table.Unlock), r.yield) // it ends with the process otherwise
	}
	return r.answerStale(in.Type)
}

// closeDatabaseAtExit follows a child's close of an inherited index. Its hold is on the parent's description of
// the database, which it may have closed long before, as Ruby's sqlite3 does after a fork.
func (d *description) closeDatabaseAtExit(in Close) {
	m := d.file.m
	if database := m.open.description(d.connection.Load().Database); database != nil && proc.IsExiting(in.Thread) {
		in.Node, in.Handle = database.file.node, database.handle.ID
		m.Flush(in)
	}
}

func (r *request) answerStale(typ table.Type) unix.Errno {
	if !ownership.ChangesDatabase(r.at, typ) {
		return 0
	}
	r.file.logOnce(proc.Command(r.taker.pid), r.taker.pid, slog.LevelWarn,
		"a program is refused as busy: it writes through a WAL connection that was carried across fork, and that WAL has since been removed or left unguarded",
		"close the connection before the fork, and open a new one after it")
	return unix.EAGAIN
}

// A hold is a lock of this mount on the SHARED bytes, with its taker.
type hold struct {
	*taker
	state takerState
	typ   table.Type
}

// holds returns none if the table cannot be read.
func (f *file) holds() (holds []hold) {
	tbl, shared := f.table.Load(), dblocks.UsualLockPage.Shared()
	if tbl == nil {
		return nil
	}
	locks, _ := tbl.ForMount(f.m.config.Mount).Held(shared, false)
	for i := range locks {
		if t, state := f.m.takerOfLock(&locks[i]); t != nil && locks[i].Covers(shared) {
			holds = append(holds, hold{t, state, locks[i].Type})
		}
	}
	return holds
}

// isOwn compares the pid too, since a dead process's lock_owner is given to the next.
func (r *request) isOwn(h hold) bool { return h.isOfProcess(r.taker) }

func (t *taker) isOfProcess(other *taker) bool {
	return t.lockOwner == other.lockOwner && t.pid == other.pid
}

// leaveHoldBehind follows a taker's close under the guard. It reports whether the taker is now orphaned, with only its hold.
func (d *description) leaveHoldBehind(t *taker) (isLeft bool) {
	f, shared := d.file, dblocks.UsualLockPage.Shared()
	if f.LockPage() != dblocks.UsualLockPage || t.FirstLock() == nil {
		return false
	}
	holds := f.holds()
	own := slices.IndexFunc(holds, func(h hold) bool { return h.taker == t })
	if own < 0 {
		return false
	}
	inWALMode := f.handover.UseOf(d.handle, shared) != nil

	// Of two takers that close at once, the first to come here stays.
	f.mu.Lock()
	hasAnother := slices.ContainsFunc(holds, func(h hold) bool {
		return h.taker != t && h.description == d && (h.taker.state == active || h.taker.state == orphaned)
	})
	isLeft = ownership.LeavesHoldBehind(holds[own].typ, inWALMode, hasAnother)
	if isLeft {
		f.advanceLocked(t, orphaned)
	}
	f.mu.Unlock()
	if isLeft {
		unlock(t, table.Range{End: shared.Start - 1})
	}
	return isLeft
}

// isLeftBehind reports whether a database has such holds, and no other.
func (f *file) isLeftBehind() bool {
	f.mu.Lock()
	mayBe := f.mode == ownership.SQLite && f.orphans > 0
	f.mu.Unlock()
	if !mayBe {
		return false
	}
	holds := f.holds()
	return len(holds) > 0 && !slices.ContainsFunc(holds, func(h hold) bool { return h.state != orphaned })
}

// prepareExclusive precedes a request for EXCLUSIVE. It reports false for one through an inherited connection that
// may be stale. That is closing, and would remove the WAL by its name, which may be another's by now.
func (r *request) prepareExclusive() (mayAsk bool) {
	f := r.file
	f.mu.Lock()
	indexes, hasOrphans := slices.Clone(f.sqlite.indexes), f.orphans > 0
	f.mu.Unlock()
	if len(indexes) == 0 && !hasOrphans {
		return true
	}
	holds := f.holds()
	if !slices.ContainsFunc(holds, r.isOwn) {
		wasHeld := slices.ContainsFunc(holds, func(h hold) bool { return h.state == orphaned })
		isStale := func(index *description) bool {
			return r.hasInheritedIndex(index) && !ownership.Inherited{HasNames: index.hasNames(), WasHeld: wasHeld}.IsCurrent()
		}
		if slices.ContainsFunc(indexes, isStale) {
			return false
		}
	}

	others := slices.DeleteFunc(holds, r.isOwn)
	// A process that has only closed a duplicate is still connected.
	isInUse := func(h hold) bool { return h.state != orphaned || h.hasIndexAmong(indexes) }
	if len(others) == 0 || slices.ContainsFunc(others, isInUse) {
		return true
	}
	isUnshared := func(h hold) bool { return !h.description.hasActiveTakerOf(r.taker) }
	request := ownership.ExclusiveRequest{
		IsConnected:            r.taker.hasIndexAmong(indexes) || slices.ContainsFunc(indexes, r.hasInheritedIndex),
		SharesEveryDescription: !slices.ContainsFunc(others, isUnshared),
		WasRefused:             r.taker.metHoldLeftBehind.Swap(true),
	}
	if request.EndsHoldsLeftBehind() {
		for _, h := range others {
			h.description.dropTaker(h.taker)
		}
	}
	return true
}

func (r *request) hasInheritedIndex(index *description) bool {
	return index.connection.Load().Database == r.handle.ID || index.file.IsOpenIn(r.taker.pid)
}

func (t *taker) hasIndexAmong(indexes []*description) bool {
	return slices.ContainsFunc(indexes, func(index *description) bool { return index.hasActiveTakerOf(t) })
}

// hasActiveTakerOf reports whether a taker's process locks through a description.
func (d *description) hasActiveTakerOf(t *taker) bool {
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	return slices.ContainsFunc(d.takers, func(other *taker) bool { return other.state == active && other.isOfProcess(t) })
}
