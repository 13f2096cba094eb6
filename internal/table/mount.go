package table

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/mutex"
	"github.com/rlfs/rlfs/internal/table/registry"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/tree"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// A MountView is a table as one mount sees it. A mount keeps owners for other processes, its
// takers, and one process may serve several mounts of the same files.
type MountView struct {
	t     *Table
	mount MountID
}

// mountState is what a process keeps about a table for the sake of mounts.
type mountState struct {
	markUsed    sync.Once
	ranges      atomic.Int64 // see MountView.Count
	refreshing  sync.Mutex
	refreshedAt atomic.Uint64 // what RefreshIfUsedByOthers last saw of other processes
	reported    atomic.Uint64 // what TakeReapedCount has reported
}

// ForMount returns a mount's view of the table. It takes no reference of its own.
func (t *Table) ForMount(mount MountID) MountView { return MountView{t, mount} }

// FlushTables leaves at once the tables that are only kept in case they are opened again.
func FlushTables() { tables.Flush() }

// callFlags has the flag of an owner's record for each call.
var callFlags = [...]uint8{ClassicCall: layout.Classic, OFDCall: layout.OFD, FlockCall: layout.Flock}

// NewTaker returns an owner with no locks, which the mount keeps for another process.
func (view MountView) NewTaker(who Identity, call CallKind) *Owner {
	who.Mount = view.mount.Dev
	o := view.t.NewOwner(who)
	o.record.MountBirth = view.mount.Birth
	o.record.Flags = callFlags[call]
	return o
}

// markUsedByMount tells users who cannot open the table that it may hold locks even while no
// process has it open. A mount's locks outlive its daemon.
func (t *Table) markUsedByMount() {
	t.mountState.markUsed.Do(func() {
		if old := t.member.Info.Metadata; old != nil && !old.UsedByMount {
			t.member.SetMetadata(segment.Metadata{Generation: old.Generation, UsedByMount: true})
		}
	})
}

// edit changes the owner's record, if it has one. If a stopped process has the table, that happens
// later.
func (o *Owner) edit(change func(*layout.Owner)) {
	if o.recordID() != 0 {
		o.t.runner.Eventually(txn.CloseTimeout, func() {
			if !o.closed.Load() {
				change(o.t.queue.Owner(o.recordID()))
			}
		})
	}
}

// RecordClose records that a descriptor of the owner's open file has been closed, and sets
// layout.Closing. It reports whether the owner still holds any lock.
func (o *Owner) RecordClose(how CloseKind) (holds bool) {
	t := o.t
	var empty atomic.Bool // the change may run later, in another goroutine
	empty.Store(o.recordID() == 0)
	o.edit(func(owner *layout.Owner) {
		empty.Store(owner.Root == 0)
		owner.Flags |= layout.Closing
		if how >= ClosedByTaker {
			owner.Flags |= layout.TakerClosed
		}
		if how != Abandoned {
			return
		}
		// The locks of earlier epochs are the abandoned ones. A waiter on the same description can have them now.
		owner.Epoch++
		sameDescription := rules.Claim{Owner: o.recordID(), OwnerSet: rules.OwnerSetOf(owner, SameDescription)}
		if owner.Root != 0 && t.ownerCounts.HasRelated(&sameDescription) {
			t.detachRelatedWaiters(owner)
			t.queue.Offer(o.space, Everything)
		}
	})
	return !empty.Load()
}

// ClearClosing says that the close which RecordClose recorded was not the last.
func (o *Owner) ClearClosing() { o.edit(func(owner *layout.Owner) { owner.Flags &^= layout.Closing }) }

// held returns the locks that overlap a claim and that keep accepts.
func (t *Table) held(claim rules.Claim, keep func(*store.View, *store.Entry) bool) (entries []store.Entry, err error) {
	err = t.runner.View(context.Background(), txn.NoTimeout, func(v *store.View) {
		entries = entries[:0]
		claim.Locks(v, func(n layout.ID) bool {
			if e := v.Entry(n); keep(v, &e) {
				entries = append(entries, e)
			}
			return true
		})
	})
	return entries, err
}

// sorted describes entries as locks, by start.
func (t *Table) sorted(entries []store.Entry) []Lock {
	locks := make([]Lock, len(entries))
	for i := range entries {
		locks[i] = describe(&entries[i], t.runner.Session)
	}
	slices.SortFunc(locks, func(a, b Lock) int { return cmp.Compare(a.Start, b.Start) })
	return locks
}

// Held returns, by start, the locks that the mount keeps in a range, in one of the two spaces.
func (view MountView) Held(r Range, flock bool) ([]Lock, error) {
	entries, err := view.t.held(claimOn(r, flock), func(_ *store.View, e *store.Entry) bool { return view.belongsToMount(&e.Owner) })
	return view.t.sorted(entries), err
}

// covering returns, by start, just enough of the locks that keep accepts to show which bytes of a claim they
// hold, and how strongly. A crowd of readers of one range so costs no more than one of them.
func (t *Table) covering(ctx context.Context, claim rules.Claim, keep func(*store.View, *store.Entry) bool) ([]Lock, error) {
	var entries []store.Entry
	err := t.runner.View(ctx, txn.NoTimeout, func(v *store.View) {
		entries = entries[:0]
		for _, role := range []layout.Role{layout.HeldWrite, layout.HeldRead} {
			rest := claim
			takeFirst := func(n layout.ID) bool {
				e := v.Entry(n)
				if !keep(v, &e) {
					return true
				}
				entries = append(entries, e)
				return false
			}
			// Each search begins past the last lock found. The count bounds the loop while a writer moves the records.
			for range v.Records {
				none := rest.Each(v, role, takeFirst)
				if none || entries[len(entries)-1].Span.End >= claim.End {
					break
				}
				rest.Start = entries[len(entries)-1].Span.End + 1
			}
		}
	})
	return t.sorted(entries), err
}

// Covering is Held without the locks that lie under others of their type.
func (view MountView) Covering(ctx context.Context, r Range, flock bool) ([]Lock, error) {
	return view.t.covering(ctx, claimOn(r, flock), func(_ *store.View, e *store.Entry) bool { return view.belongsToMount(&e.Owner) })
}

// Holds reports whether Held has any lock. In doubt it answers yes.
func (view MountView) Holds(flock bool) bool {
	claim := claimOn(Everything, flock)
	holds := true
	err := view.t.runner.View(context.Background(), txn.CloseTimeout, func(v *store.View) {
		holds = view.Count() > 0 && !claim.Locks(v, func(n layout.ID) bool { return !view.belongsToMount(v.Owner(v.Records[n].Owner)) })
	})
	return holds || err != nil
}

// belongsToMount reports whether this process keeps an owner for the mount. A view without a device
// has all this process's owners.
func (view MountView) belongsToMount(owner *layout.Owner) bool {
	return owner.Session == view.t.runner.Session && (view.mount.Dev == 0 || owner.Mount == view.mount.Dev)
}

// claimOn returns a claim that belongs to no owner, for searching a range.
func claimOn(r Range, flock bool) rules.Claim {
	if flock {
		return rules.Claim{Range: r, Space: layout.Flocks}
	}
	return rules.Claim{Range: r}
}

// HeldByOthers returns what [MountView.Covering] would, once the owner had unlocked the range with
// that scope.
func (o *Owner) HeldByOthers(ctx context.Context, r Range, scope Scope) ([]Lock, error) {
	op := operation{Owner: o, request: Request{Range: r}, options: LockOptions{Scope: scope}}
	claim := op.claim()
	return op.t.covering(ctx, claim, func(v *store.View, e *store.Entry) bool {
		return e.Owner.Session == claim.Session && e.Owner.Mount == op.record.Mount && claim.Relation(v, &e.Span) == rules.Unrelated
	})
}

// Held returns, by start, the owner's own locks that overlap a range.
func (o *Owner) Held(ctx context.Context, r Range) (locks []Lock, err error) {
	runner := o.t.runner
	err = runner.View(ctx, txn.RequestTimeout, func(v *store.View) {
		locks = locks[:0]
		if o.recordID() == 0 || o.closed.Load() {
			return
		}
		tree.Disjoint(v.Records, v.Owner(o.recordID()).Root, r.Start, r.End, func(n layout.ID) bool {
			e := v.Entry(n)
			locks = append(locks, describe(&e, runner.Session))
			return true
		})
	})
	return locks, err
}

// FirstHeld returns the owner's lowest lock, or nil. It never waits for the table.
func (o *Owner) FirstHeld() (first *Lock, err error) {
	runner := o.t.runner
	err = runner.View(context.Background(), 0, func(v *store.View) {
		first = nil
		if o.recordID() == 0 || o.closed.Load() {
			return
		}
		tree.Disjoint(v.Records, v.Owner(o.recordID()).Root, 0, Infinity, func(n layout.ID) bool {
			e := v.Entry(n)
			first = new(describe(&e, runner.Session))
			return false
		})
	})
	if err != nil {
		return nil, err
	}
	return first, nil
}

// SomeHeld returns the mount's locks in both spaces, or the first few of many. It never waits for the
// table, and gives none if that is busy.
func (view MountView) SomeHeld() []Lock {
	const most = 64
	var entries []store.Entry
	err := view.t.runner.View(context.Background(), 0, func(v *store.View) {
		entries = entries[:0]
		for _, flock := range []bool{false, true} {
			claim := claimOn(Everything, flock)
			claim.Locks(v, func(n layout.ID) bool {
				if e := v.Entry(n); view.belongsToMount(&e.Owner) {
					entries = append(entries, e)
				}
				return len(entries) < most
			})
		}
	})
	if err != nil {
		return nil
	}
	return view.t.sorted(entries)
}

// OldestWriteLock returns how long the mount has had its oldest write lock, in either space. It
// gives 0 if there is none, and never waits for the table.
func (view MountView) OldestWriteLock() time.Duration {
	at := now()
	oldest := at
	_ = view.t.runner.View(context.Background(), 0, func(v *store.View) { // a table that is busy or damaged counts as empty
		oldest = at
		for _, flock := range []bool{false, true} {
			claim := claimOn(Everything, flock)
			claim.Each(v, layout.HeldWrite, func(n layout.ID) bool {
				if lock := &v.Records[n]; view.belongsToMount(v.Owner(lock.Owner)) {
					oldest = min(oldest, lock.Since)
				}
				return true
			})
		}
	})
	return time.Duration(at - oldest)
}

// Count returns about how many locks this process keeps in the table, if it is a mount's.
func (view MountView) Count() int { return int(view.t.mountState.ranges.Load()) }

// countRanges runs a change to this process's locks within a transaction, and keeps [MountView.Count] up to date.
func (t *Table) countRanges(change func()) {
	before := int64(t.queue.Header.Ranges)
	change()
	added := int64(t.queue.Header.Ranges) - before
	ranges := &t.mountState.ranges
	switch {
	case t.ownerCounts.Any():
		ranges.Add(added)
	case ranges.Load() != 0:
		ranges.Store(0) // the count can drift, so it starts again whenever there is no taker
	}
}

// Empty reports whether nobody holds a range. In doubt it answers no.
func (t *Table) Empty() bool {
	var held bool
	err := t.runner.View(context.Background(), 0, func(v *store.View) { held = v.HasLocks(layout.Ranges) })
	return err == nil && !held
}

// RefreshIfUsedByOthers calls refresh if another process may have held a lock, and so changed the
// file, since refresh last ran. No caller returns before that is done.
func (t *Table) RefreshIfUsedByOthers(refresh func()) {
	if t.mountState.refreshedAt.Load() == t.runner.ForeignUses()+t.reaper.Reaped.Load() {
		return
	}
	t.mountState.refreshing.Lock()
	defer t.mountState.refreshing.Unlock()
	if seen := t.runner.ForeignUses() + t.reaper.Reaped.Load(); seen != t.mountState.refreshedAt.Load() {
		refresh()
		t.mountState.refreshedAt.Store(seen)
	}
}

// MutexIsHeld reports whether anyone has the table's mutex at this moment.
func (t *Table) MutexIsHeld() (busy bool) {
	_ = txn.CatchFaults(func() { busy = mutex.Holder(&t.runner.Store.Header.Mutex) != 0 })
	return busy
}

// TakeReapedCount returns how many dead owners this process has removed since the last call.
func (t *Table) TakeReapedCount() int {
	reported := &t.mountState.reported
	for {
		before := reported.Load()
		now := t.reaper.Reaped.Load()
		if before == now {
			return 0
		}
		if reported.CompareAndSwap(before, now) {
			return int(now - before)
		}
	}
}

// Sharing returns what two processes must agree on to share tables: the group of $RL_SHM_GROUP, or
// -1, and the format version.
func Sharing() (gid int, format uint32) {
	gid, _ = registry.Group()
	return gid, layout.Version
}

// UsedByOthers reports whether any other process has been seen to use the table.
func (t *Table) UsedByOthers() bool { return t.runner.ForeignUses() > 1 }

// Table returns the table that is viewed.
func (view MountView) Table() *Table { return view.t }
