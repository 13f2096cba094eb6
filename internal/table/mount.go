package table

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/mutex"
	"github.com/rlfs/rlfs/internal/table/registry"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// MountView is a mount's side of a table, where it keeps locks for other processes.
type MountView struct {
	t     *Table
	mount MountID
}

type mountState struct {
	markUsed sync.Once
	ranges   atomic.Int64 // see Host.Count
	syncing  sync.Mutex
	synced   atomic.Uint64 // what Sync last saw of other processes
	reported atomic.Uint64 // what Reaped has reported
}

// ForMount returns a mount's side of the table. It takes no reference of its own.
func (t *Table) ForMount(mount MountID) MountView { return MountView{t, mount} }

// FlushTables leaves at once the tables that are only kept in case they are opened again.
func FlushTables() { tables.Flush() }

// callFlags has the flag of an owner's record for each call.
var callFlags = [...]uint8{ClassicCall: layout.Classic, OFDCall: layout.OFD, FlockCall: layout.Flock}

// NewTaker returns a taker with no locks.
func (h MountView) NewTaker(who Identity, call CallKind) *Owner {
	who.Mount = h.mount.Dev
	o := h.t.NewOwner(who)
	o.record.MountBirth = h.mount.Birth
	o.record.Flags = callFlags[call]
	return o
}

// markUsedByMount tells other users that the table may hold locks when it has no user.
func (t *Table) markUsedByMount() {
	t.mountState.markUsed.Do(func() {
		if stamp := t.member.Info.Metadata; stamp != nil && !stamp.UsedByMount {
			t.member.SetMetadata(segment.Metadata{Generation: stamp.Generation, UsedByMount: true})
		}
	})
}

// edit changes the taker's record, if it has one.
func (o *Owner) edit(change func(*layout.Owner)) {
	if o.recordID() != 0 {
		o.t.runner.Eventually(txn.CloseTimeout, func() {
			if !o.closed.Load() {
				change(o.t.queue.Owner(o.recordID()))
			}
		})
	}
}

// RecordClose records a close. It reports whether the taker still holds any lock.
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
		owner.Epoch++
		if sameDescription := (rules.Claim{Owner: o.recordID(), OwnerSet: rules.OwnerSetOf(owner, SameDescription)}); owner.Root != 0 && t.ownerCounts.HasRelated(&sameDescription) {
			t.detachRelatedWaiters(owner)
			t.queue.Offer(o.space, Everything)
		}
	})
	return !empty.Load()
}

// ClearClosing says that the close that Flush recorded was not the last.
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

func (t *Table) sorted(entries []store.Entry) []Lock {
	locks := make([]Lock, len(entries))
	for i := range entries {
		locks[i] = describe(&entries[i], t.runner.Session)
	}
	slices.SortFunc(locks, func(a, b Lock) int { return cmp.Compare(a.Start, b.Start) })
	return locks
}

// Held returns, by start, the locks that the mount keeps in a range, in one of the two spaces.
func (h MountView) Held(r Range, flock bool) ([]Lock, error) {
	entries, err := h.t.held(claimOn(r, flock), func(_ *store.View, e *store.Entry) bool { return h.belongsToMount(&e.Owner) })
	return h.t.sorted(entries), err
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
func (h MountView) Covering(ctx context.Context, r Range, flock bool) ([]Lock, error) {
	return h.t.covering(ctx, claimOn(r, flock), func(_ *store.View, e *store.Entry) bool { return h.belongsToMount(&e.Owner) })
}

// Holds reports whether Held has any lock. In doubt it answers yes.
func (h MountView) Holds(flock bool) bool {
	claim := claimOn(Everything, flock)
	holds := true
	err := h.t.runner.View(context.Background(), txn.CloseTimeout, func(v *store.View) {
		holds = h.Count() > 0 && !claim.Locks(v, func(n layout.ID) bool { return !h.belongsToMount(v.Owner(v.Records[n].Owner)) })
	})
	return holds || err != nil
}

func (h MountView) belongsToMount(owner *layout.Owner) bool {
	return owner.Session == h.t.runner.Session && (h.mount.Dev == 0 || owner.Mount == h.mount.Dev)
}

func claimOn(r Range, flock bool) rules.Claim {
	if flock {
		return rules.Claim{Range: r, Space: layout.Flocks}
	}
	return rules.Claim{Range: r}
}

// HeldByOthers is Others, and gives up when ctx ends.
func (o *Owner) HeldByOthers(ctx context.Context, r Range, scope Scope) ([]Lock, error) {
	c := operation{o, Request{Range: r}, LockOptions{Scope: scope}}
	claim := c.claim()
	return c.t.covering(ctx, claim, func(v *store.View, e *store.Entry) bool {
		return e.Owner.Session == claim.Session && e.Owner.Mount == c.record.Mount && claim.Relation(v, &e.Span) == rules.Unrelated
	})
}

// HeldByCoOwners returns, by start, the locks in a range of the library's living owners of a group, other than one that may be nil.
func (t *Table) HeldByCoOwners(r Range, lockOwner uint64, except *Owner) ([]Lock, error) {
	claim := rules.Claim{Range: r}
	if except != nil {
		claim.Owner = except.recordID()
	}
	entries, err := t.held(claim, func(_ *store.View, e *store.Entry) bool { return e.Owner.Mount == 0 && e.Owner.LockOwner == lockOwner })
	return t.sorted(t.reaper.Living(entries)), err
}

// Count returns about how many locks this process keeps in the table, if it is a mount's.
func (h MountView) Count() int { return int(h.t.mountState.ranges.Load()) }

// countRanges, within a transaction, runs a change to this process's locks.
func (t *Table) countRanges(change func()) {
	before := t.queue.Header.Ranges
	change()
	if by := int64(t.queue.Header.Ranges) - int64(before); by != 0 && t.ownerCounts.Any() {
		t.mountState.ranges.Add(by)
	} else if !t.ownerCounts.Any() && t.mountState.ranges.Load() != 0 {
		t.mountState.ranges.Store(0)
	}
}

// Empty reports whether nobody holds a range. In doubt it answers no.
func (t *Table) Empty() bool {
	var held bool
	err := t.runner.View(context.Background(), 0, func(v *store.View) { held = v.HasLocks(layout.Ranges) })
	return err == nil && !held
}

// RefreshIfUsedByOthers calls refresh if another process may have held a lock, and so changed
// the file, since refresh last ran. Nobody returns before it is done.
func (t *Table) RefreshIfUsedByOthers(refresh func()) {
	if t.mountState.synced.Load() == t.runner.ForeignUses()+t.reaper.Reaped.Load() {
		return
	}
	t.mountState.syncing.Lock()
	defer t.mountState.syncing.Unlock()
	if seen := t.runner.ForeignUses() + t.reaper.Reaped.Load(); seen != t.mountState.synced.Load() {
		refresh()
		t.mountState.synced.Store(seen)
	}
}

// MutexIsHeld reports whether anyone has the table's mutex at this moment.
func (t *Table) MutexIsHeld() (busy bool) {
	_ = txn.CatchFaults(func() { busy = mutex.Holder(&t.runner.Store.Header.Mutex) != 0 })
	return busy
}

// TakeReapedCount returns how many dead owners this process has removed since the last call.
func (t *Table) TakeReapedCount() int {
	for told := &t.mountState.reported; ; {
		if before, now := told.Load(), t.reaper.Reaped.Load(); before == now || told.CompareAndSwap(before, now) {
			return int(now - before)
		}
	}
}

// Sharing returns the group that shares this process's tables, or -1, and their format version.
func Sharing() (lockOwner int, format uint32) {
	lockOwner, _ = registry.Group()
	return lockOwner, layout.Version
}

// UsedByOthers reports whether any other process has been seen to use the table.
func (t *Table) UsedByOthers() bool { return t.runner.ForeignUses() > 1 }

// Table returns the table that is viewed.
func (h MountView) Table() *Table { return h.t }
