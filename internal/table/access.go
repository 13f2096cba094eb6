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

// OwnsFunc reports whether a lock is the accessor's own. label is the number that was stored with it. It runs inside the table's mutex.
type OwnsFunc func(l Lock, label uint32, abandoned bool) bool

// Access begins a read or write that has to respect locks.
func (t *Table) Access(ctx context.Context, r Range, typ Type, owns OwnsFunc) (done func(), err error) {
	if err := (&Request{Range: r, Type: typ}).check(SameOwnerOnly); err != nil {
		return nil, err
	}
	claim := rules.Claim{Range: r, Write: typ == Write}
	st := &t.runner.Store
	for {
		var met store.Entry
		var guard layout.ID
		var refusal error
		err := t.runner.Update(ctx, txn.RequestTimeout, func() {
			if !claim.EachOfConflictingType(&st.View, func(n layout.ID) bool {
				met = st.Entry(n)
				return owns(describe(&met, t.runner.Session), met.Span.Label, rules.Abandoned(&met.Owner, &met.Span))
			}) {
				return
			}
			if refusal = st.Reserve(2); refusal == nil {
				guard = st.AddLock(layout.Accesses, &layout.Span{Start: r.Start, End: r.End, Owner: t.waitTable.InternalOwner.Ensure(st), Flags: claim.Flags()})
			}
		})
		if err := cmp.Or(err, t.runner.WrapError(refusal)); err != nil {
			return nil, err
		}
		if guard != 0 {
			return func() { t.runner.Eventually(txn.BookkeepingTimeout, func() { st.Delete(guard) }) }, nil
		}
		if reaped, err := t.reaper.ReapIfDead(ctx, txn.RequestTimeout, &met); err != nil {
			return nil, err
		} else if !reaped {
			return nil, &Conflict{identify(&met, t.runner.Session)}
		}
	}
}

// waitForAccesses waits for the accesses that began before a grant and conflict with it.
// No new one can begin. It cannot be cancelled, since the lock is held by now;
// an access is one system call long.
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

// LockDescription keeps other processes from their turn for a group until done is called.
func (t *Table) LockDescription(lockOwner uint64) (done func(), err error) {
	at := int64(lockOwner >> 1)
	claim := rules.Claim{Range: Range{Start: at, End: at}, Space: layout.WaitEdges}
	st := &t.runner.Store
	ctx := context.Background()
	for pause := 10 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		var other store.Entry
		var turn layout.ID
		var refusal error
		err := t.runner.Update(ctx, txn.NoTimeout, func() {
			if !claim.Locks(&st.View, func(n layout.ID) bool { other = st.Entry(n); return false }) {
				return
			}
			if refusal = st.ReserveForUnlock(2); refusal == nil {
				turn = st.AddLock(layout.WaitEdges, &layout.Span{Start: at, End: at, Owner: t.waitTable.InternalOwner.Ensure(st)})
			}
		})
		if err := cmp.Or(err, t.runner.WrapError(refusal)); err != nil {
			return nil, err
		}
		if turn != 0 {
			return func() { t.runner.Eventually(txn.BookkeepingTimeout, func() { st.Delete(turn) }) }, nil
		}
		if _, err := t.reaper.ReapIfDead(ctx, txn.NoTimeout, &other); err != nil {
			return nil, err
		}
		time.Sleep(pause)
	}
}
