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

// Host is a mount's side of a table, where it keeps locks for other processes.
type Host struct {
	t     *Table
	mount Mount
}

type hostState struct {
	stamp   sync.Once
	ranges  atomic.Int64 // see Host.Count
	syncing sync.Mutex
	synced  atomic.Uint64 // what Sync last saw of other processes
	told    atomic.Uint64 // what Reaped has reported
}

// Host returns a mount's side of the table. It takes no reference of its own.
func (t *Table) Host(mount Mount) Host { return Host{t, mount} }

// FlushTables leaves at once the tables that are only kept in case they are opened again.
func FlushTables() { tables.Flush() }

// callFlags has the flag of an owner's record for each call.
var callFlags = [...]uint8{ClassicCall: layout.Classic, OFDCall: layout.OFD, FlockCall: layout.Flocker}

// NewTaker returns a taker with no locks.
func (h Host) NewTaker(who Identity, call Call) *Owner {
	who.Mount = h.mount.Dev
	o := h.t.NewOwner(who)
	o.record.MountBirth, o.record.Flags = h.mount.Birth, callFlags[call]
	return o
}

// stampHosted tells other users that the table may hold locks when it has no user.
func (t *Table) stampHosted() {
	t.host.stamp.Do(func() {
		if stamp := t.member.Info.Stamp; stamp != nil && !stamp.Hosted {
			t.member.SetStamp(segment.Stamp{Generation: stamp.Generation, Hosted: true})
		}
	})
}

// edit changes the taker's record, if it has one.
func (o *Owner) edit(change func(*layout.Owner)) {
	if o.rec() != 0 {
		o.t.run.Eventually(txn.Closing, func() {
			if !o.closed.Load() {
				change(o.t.queue.Owner(o.rec()))
			}
		})
	}
}

// Flush records a close. It reports whether the taker still holds any lock.
func (o *Owner) Flush(how Closing) (holds bool) {
	t := o.t
	var empty atomic.Bool // the change may run later, in another goroutine
	empty.Store(o.rec() == 0)
	o.edit(func(owner *layout.Owner) {
		empty.Store(owner.Root == 0)
		owner.Flags |= layout.Closing
		if how >= Left {
			owner.Flags |= layout.Left
		}
		if how != Abandoned {
			return
		}
		owner.Epoch++
		if family := (rules.Claim{Owner: o.rec(), Kin: rules.KinOf(owner, ByFamily)}); owner.Root != 0 && t.census.HasKin(&family) {
			t.untieKin(owner)
			t.queue.Offer(o.space, rules.Everything)
		}
	})
	return !empty.Load()
}

// Settled says that the close that Flush recorded was not the last.
func (o *Owner) Settled() { o.edit(func(owner *layout.Owner) { owner.Flags &^= layout.Closing }) }

// held returns the locks that overlap a claim and that keep accepts.
func (t *Table) held(claim rules.Claim, keep func(*store.View, *store.Entry) bool) (entries []store.Entry, err error) {
	err = t.run.Look(context.Background(), txn.Forever, func(v *store.View) {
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
		locks[i] = describe(&entries[i], t.run.Session)
	}
	slices.SortFunc(locks, func(a, b Lock) int { return cmp.Compare(a.Start, b.Start) })
	return locks
}

// Held returns, by start, the locks that the mount keeps in a range, in one of the two spaces.
func (h Host) Held(r Range, flock bool) ([]Lock, error) {
	entries, err := h.t.held(claimOn(r, flock), func(_ *store.View, e *store.Entry) bool { return h.keeps(&e.Owner) })
	return h.t.sorted(entries), err
}

// covering returns, by start, just enough of the locks that keep accepts to show which bytes of a claim they
// hold, and how strongly. A crowd of readers of one range so costs no more than one of them.
func (t *Table) covering(ctx context.Context, claim rules.Claim, keep func(*store.View, *store.Entry) bool) ([]Lock, error) {
	var entries []store.Entry
	err := t.run.Look(ctx, txn.Forever, func(v *store.View) {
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
			for range v.Recs {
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
func (h Host) Covering(ctx context.Context, r Range, flock bool) ([]Lock, error) {
	return h.t.covering(ctx, claimOn(r, flock), func(_ *store.View, e *store.Entry) bool { return h.keeps(&e.Owner) })
}

// Holds reports whether Held has any lock. In doubt it answers yes.
func (h Host) Holds(flock bool) bool {
	claim, holds := claimOn(rules.Everything, flock), true
	err := h.t.run.Look(context.Background(), txn.Closing, func(v *store.View) {
		holds = h.Count() > 0 && !claim.Locks(v, func(n layout.ID) bool { return !h.keeps(v.Owner(v.Recs[n].Owner)) })
	})
	return holds || err != nil
}

func (h Host) keeps(owner *layout.Owner) bool {
	return owner.Session == h.t.run.Session && (h.mount.Dev == 0 || owner.Mount == h.mount.Dev)
}

func claimOn(r Range, flock bool) rules.Claim {
	if flock {
		return rules.Claim{Range: r, Space: layout.Flocks}
	}
	return rules.Claim{Range: r}
}

// OthersContext is Others, and gives up when ctx ends.
func (o *Owner) OthersContext(ctx context.Context, r Range, scope Scope) ([]Lock, error) {
	c := call{o, Request{Range: r}, Terms{Scope: scope}}
	claim := c.claim()
	return c.t.covering(ctx, claim, func(v *store.View, e *store.Entry) bool {
		return e.Owner.Session == claim.Session && e.Owner.Mount == c.record.Mount && claim.Relation(v, &e.Span) == rules.Stranger
	})
}

// Shared returns, by start, the locks in a range of the library's living owners of a group, other than one that may be nil.
func (t *Table) Shared(r Range, group uint64, except *Owner) ([]Lock, error) {
	claim := rules.Claim{Range: r}
	if except != nil {
		claim.Owner = except.rec()
	}
	entries, err := t.held(claim, func(_ *store.View, e *store.Entry) bool { return e.Owner.Mount == 0 && e.Owner.Group == group })
	return t.sorted(t.reaper.Living(entries)), err
}

// Count returns about how many locks this process keeps in the table, if it is a mount's.
func (h Host) Count() int { return int(h.t.host.ranges.Load()) }

// counted, within a transaction, runs a change to this process's locks.
func (t *Table) counted(change func()) {
	before := t.queue.H.Ranges
	change()
	if by := int64(t.queue.H.Ranges) - int64(before); by != 0 && t.census.Any() {
		t.host.ranges.Add(by)
	} else if !t.census.Any() && t.host.ranges.Load() != 0 {
		t.host.ranges.Store(0)
	}
}

// Empty reports whether nobody holds a range. In doubt it answers no.
func (t *Table) Empty() bool {
	var held bool
	err := t.run.Look(context.Background(), 0, func(v *store.View) { held = v.HasLocks(layout.Ranges) })
	return err == nil && !held
}

// Sync calls refresh if another process may have held a lock, and so changed
// the file, since refresh last ran. Nobody returns before it is done.
func (t *Table) Sync(refresh func()) {
	if t.host.synced.Load() == t.run.Foreign()+t.reaper.Reaped.Load() {
		return
	}
	t.host.syncing.Lock()
	defer t.host.syncing.Unlock()
	if seen := t.run.Foreign() + t.reaper.Reaped.Load(); seen != t.host.synced.Load() {
		refresh()
		t.host.synced.Store(seen)
	}
}

// Busy reports whether anyone has the table's mutex at this moment.
func (t *Table) Busy() (busy bool) {
	_ = txn.Guard(func() { busy = mutex.Holder(&t.run.Store.H.Mutex) != 0 })
	return busy
}

// Reaped returns how many dead owners this process has removed since the last call.
func (t *Table) Reaped() int {
	for told := &t.host.told; ; {
		if before, now := told.Load(), t.reaper.Reaped.Load(); before == now || told.CompareAndSwap(before, now) {
			return int(now - before)
		}
	}
}

// TermsOf returns the group that shares this process's tables, or -1, and their format version.
func TermsOf() (group int, format uint32) {
	group, _ = registry.Group()
	return group, layout.Version
}

// UsedByOthers reports whether any other process has been seen to use the table.
func (t *Table) UsedByOthers() bool { return t.run.Foreign() > 1 }

// Table returns the table that is viewed.
func (h Host) Table() *Table { return h.t }
