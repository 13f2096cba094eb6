package table

import (
	"cmp"
	"context"
	"time"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// OwnsFunc reports whether a lock is the accessor's own. label is the number that was stored with
// the lock. It runs inside the table's mutex.
type OwnsFunc func(l Lock, label uint32, abandoned bool) bool

// Access begins a read or write that has to respect locks. It fails at once with a [*Conflict] if the
// range meets a conflicting lock that owns does not accept. Otherwise the access is under way until
// done is called, and no later conflicting grant returns before then.
func (t *Table) Access(ctx context.Context, r Range, typ Type, owns OwnsFunc) (done func(), err error) {
	if err := (&Request{Range: r, Type: typ}).check(SameOwnerOnly); err != nil {
		return nil, err
	}
	claim := rules.Claim{Range: r, Write: typ == Write}
	for {
		record, blocker, err := t.tryAccess(ctx, &claim, owns)
		if err != nil {
			return nil, err
		}
		if blocker == nil {
			return func() { t.deleteEventually(record) }, nil
		}
		reaped, err := t.reaper.ReapIfDead(ctx, txn.RequestTimeout, blocker)
		if err != nil {
			return nil, err
		}
		if !reaped {
			return nil, &Conflict{identify(blocker, t.runner.Session)}
		}
	}
}

// tryAccess adds a record for an access, or else returns the lock that forbids it.
func (t *Table) tryAccess(ctx context.Context, claim *rules.Claim, owns OwnsFunc) (record layout.ID, blocker *store.Entry, err error) {
	st := &t.runner.Store
	var noRoom error
	err = t.runner.Update(ctx, txn.RequestTimeout, func() {
		claim.EachOfConflictingType(&st.View, func(n layout.ID) bool {
			e := st.Entry(n)
			if !owns(describe(&e, t.runner.Session), e.Span.Label, rules.Abandoned(&e.Owner, &e.Span)) {
				blocker = new(e)
			}
			return blocker == nil
		})
		if blocker != nil {
			return
		}
		noRoom = st.Reserve(2) // for the access, and perhaps its owner
		if noRoom == nil {
			owner := t.waitTable.InternalOwner.Ensure(st)
			record = st.AddLock(layout.Accesses, &layout.Span{Start: claim.Start, End: claim.End, Owner: owner, Flags: claim.Flags()})
		}
	})
	return record, blocker, cmp.Or(err, t.runner.WrapError(noRoom))
}

func (t *Table) deleteEventually(record layout.ID) {
	t.runner.Eventually(txn.BookkeepingTimeout, func() { t.runner.Store.Delete(record) })
}

// waitForAccesses waits for the accesses that began before a grant and conflict with it. No new one
// can begin. It cannot be cancelled, since the lock is held by now, and an access is one system
// call long.
func (t *Table) waitForAccesses(r *Request, grantedAt uint64) error {
	claim := rules.Claim{Range: r.Range, Space: layout.Accesses, Write: r.Type == Write}
	ctx := context.Background()
	for pause := 10 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		var earlier store.Entry
		err := t.runner.View(ctx, txn.NoTimeout, func(v *store.View) {
			earlier.ID = 0
			claim.EachOfConflictingType(v, func(n layout.ID) bool {
				if v.Records[n].Tag.Txn() < grantedAt {
					earlier = v.Entry(n)
				}
				return earlier.ID == 0
			})
		})
		if err != nil || earlier.ID == 0 {
			return err
		}
		if _, err := t.reaper.ReapIfDead(ctx, txn.NoTimeout, &earlier); err != nil {
			return err
		}
		time.Sleep(pause)
	}
}
