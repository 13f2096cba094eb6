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
	if err := (&Request{Range: r, Type: typ}).check(Alone); err != nil {
		return nil, err
	}
	claim, st := rules.Claim{Range: r, Write: typ == Write}, &t.run.Store
	for {
		var met store.Entry
		var guard layout.ID
		var refusal error
		err := t.run.Update(ctx, txn.Patience, func() {
			if !claim.Opposed(&st.View, func(n layout.ID) bool {
				met = st.Entry(n)
				return owns(describe(&met, t.run.Session), met.Span.Label, rules.Abandoned(&met.Owner, &met.Span))
			}) {
				return
			} else if refusal = st.Reserve(2); refusal == nil {
				guard = st.AddLock(layout.Accesses, &layout.Span{Start: r.Start, End: r.End, Owner: t.site.Clerk.In(st), Flags: claim.Flags()})
			}
		})
		if err := cmp.Or(err, t.run.Fail(refusal)); err != nil {
			return nil, err
		} else if guard != 0 {
			return func() { t.run.Eventually(txn.Promptly, func() { st.Delete(guard) }) }, nil
		}
		if reaped, err := t.reaper.IfDead(ctx, txn.Patience, &met); err != nil {
			return nil, err
		} else if !reaped {
			return nil, &Conflict{identify(&met, t.run.Session)}
		}
	}
}

// drain waits for the accesses that began before a grant and conflict with it.
// No new one can begin. It cannot be cancelled, since the lock is held by now;
// an access is one system call long.
func (t *Table) drain(r *Request, grantedAt uint64) error {
	claim, ctx := rules.Claim{Range: r.Range, Space: layout.Accesses, Write: r.Type == Write}, context.Background()
	for pause := 10 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		var earlier store.Entry
		err := t.run.Look(ctx, txn.Forever, func(v *store.View) {
			earlier.ID = 0
			claim.Opposed(v, func(n layout.ID) bool {
				if v.Recs[n].Life.Txn() < grantedAt {
					earlier = v.Entry(n)
				}
				return earlier.ID == 0
			})
		})
		if err != nil || earlier.ID == 0 {
			return err
		} else if _, err := t.reaper.IfDead(ctx, txn.Forever, &earlier); err != nil {
			return err
		}
		time.Sleep(pause)
	}
}

// TakeTurn keeps other processes from their turn for a group until done is called.
func (t *Table) TakeTurn(group uint64) (done func(), err error) {
	at := int64(group >> 1)
	claim, st, ctx := rules.Claim{Range: Range{Start: at, End: at}, Space: layout.Notes}, &t.run.Store, context.Background()
	for pause := 10 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		var other store.Entry
		var turn layout.ID
		var refusal error
		err := t.run.Update(ctx, txn.Forever, func() {
			if !claim.Locks(&st.View, func(n layout.ID) bool { other = st.Entry(n); return false }) {
				return
			} else if refusal = st.ReserveSpare(2); refusal == nil {
				turn = st.AddLock(layout.Notes, &layout.Span{Start: at, End: at, Owner: t.site.Clerk.In(st)})
			}
		})
		if err := cmp.Or(err, t.run.Fail(refusal)); err != nil {
			return nil, err
		} else if turn != 0 {
			return func() { t.run.Eventually(txn.Promptly, func() { st.Delete(turn) }) }, nil
		} else if _, err := t.reaper.IfDead(ctx, txn.Forever, &other); err != nil {
			return nil, err
		}
		time.Sleep(pause)
	}
}
