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

// This file serves the library's Files that share one open file description, and so its kernel locks.

// LockDescription is a mutex between the processes that share the description which lockOwner names.
// They hold it while they change that description's kernel locks. It is a record in the table, so that
// a holder which dies can be reaped.
func (t *Table) LockDescription(lockOwner uint64) (unlock func(), err error) {
	ctx := context.Background()
	for pause := 10 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		record, holder, err := t.tryLockDescription(ctx, int64(lockOwner>>1))
		if err != nil {
			return nil, err
		}
		if holder == nil {
			return func() { t.deleteEventually(record) }, nil
		}
		if _, err := t.reaper.ReapIfDead(ctx, txn.NoTimeout, holder); err != nil {
			return nil, err
		}
		time.Sleep(pause)
	}
}

// tryLockDescription adds a one-byte lock at an offset, or else returns the one that is there. It lies
// in the space WaitEdges, which a file's own table has no other use for.
func (t *Table) tryLockDescription(ctx context.Context, at int64) (record layout.ID, holder *store.Entry, err error) {
	claim := rules.Claim{Range: Range{Start: at, End: at}, Space: layout.WaitEdges}
	st := &t.runner.Store
	var noRoom error
	err = t.runner.Update(ctx, txn.NoTimeout, func() {
		claim.Locks(&st.View, func(n layout.ID) bool {
			holder = new(st.Entry(n))
			return false
		})
		if holder != nil {
			return
		}
		noRoom = st.ReserveForUnlock(2) // an unlock needs this mutex too
		if noRoom == nil {
			record = st.AddLock(layout.WaitEdges, &layout.Span{Start: at, End: at, Owner: t.waitTable.InternalOwner.Ensure(st)})
		}
	})
	return record, holder, cmp.Or(err, t.runner.WrapError(noRoom))
}

// HeldByCoOwners returns, by start, the locks in a range of the library's living owners that share
// one description, which lockOwner names. It leaves out except, which may be nil.
func (t *Table) HeldByCoOwners(r Range, lockOwner uint64, except *Owner) ([]Lock, error) {
	entries, err := t.held(claimWithout(r, except), func(_ *store.View, e *store.Entry) bool { return e.Owner.Mount == 0 && e.Owner.LockOwner == lockOwner })
	return t.sorted(t.reaper.Living(entries)), err
}

// CoveredByOwnOwners is HeldByCoOwners for a description that no other process has. None of its owners
// can then be dead, so it leaves out the locks that lie under others of their type.
func (t *Table) CoveredByOwnOwners(r Range, lockOwner uint64, except *Owner) ([]Lock, error) {
	return t.covering(context.Background(), claimWithout(r, except), func(_ *store.View, e *store.Entry) bool {
		return e.Owner.Session == t.runner.Session && e.Owner.Mount == 0 && e.Owner.LockOwner == lockOwner
	})
}

// claimWithout returns a claim whose searches pass over the locks of an owner, which may be nil.
func claimWithout(r Range, except *Owner) rules.Claim {
	claim := rules.Claim{Range: r}
	if except != nil {
		claim.Owner = except.recordID()
	}
	return claim
}
