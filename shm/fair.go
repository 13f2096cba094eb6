package shm

import (
	"context"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/store"
	"github.com/rlfs/rlfs/shm/internal/tree"
)

// queuedBehind visits the older waiters that a fair claim lets go first, until
// visit returns false. There are none for a holder that converts its own range.
// A waiter that waits for the claim's own locks is not among them: it could
// never go first.
func (c *claim) queuedBehind(v *store.View, visit func(layout.ID) bool) {
	if v.H.Roots[c.space.tree(layout.RoleWaiting)] == 0 || c.holds(v, c.Range, true) {
		return
	}
	c.each(v, layout.RoleWaiting, func(n layout.ID) bool {
		s := &v.Recs[n]
		return !c.yieldsTo(v, s) || c.holds(v, rangeOf(s), writes(s)) || visit(n)
	})
}

// distinctAhead is queuedBehind for the search for cycles, which in a long
// queue must not go from each waiter to all before it. It leaves out a waiter
// that waits for nothing more than the claim does, and of those that ask for
// the same, all but the youngest.
func (c *claim) distinctAhead(v *store.View) (ids []layout.ID) {
	type want struct {
		Range
		write bool
	}
	at := map[want]int{}
	c.queuedBehind(v, func(n layout.ID) bool {
		s := &v.Recs[n]
		if c.write && c.Start <= s.Start && s.End <= c.End {
			return true
		} else if i, seen := at[want{rangeOf(s), writes(s)}]; seen {
			ids[i] = n
			return true
		}
		at[want{rangeOf(s), writes(s)}] = len(ids)
		ids = append(ids, n)
		return true
	})
	return ids
}

// holds reports whether the claim's owner or its kin has a write lock in r, or
// with reads set, any lock.
func (c *claim) holds(v *store.View, r Range, reads bool) bool {
	if c.owner != 0 && !tree.Disjoint(v.Recs, v.Owner(c.owner).Root, r.Start, r.End, func(n layout.ID) bool {
		return !reads && !writes(&v.Recs[n])
	}) {
		return true
	}
	within := *c
	within.Range = r
	return c.scope != Alone && !within.locks(v, func(n layout.ID) bool {
		s := &v.Recs[n]
		return !reads && !writes(s) || c.relation(v, s) == stranger
	})
}

// jump lets a fair waiter pass the queue, which would otherwise close a cycle.
func (t *Table) jump(ctx context.Context, p place) error {
	return t.update(ctx, forever, func() {
		if s := p.waiter(&t.st.View); s != nil {
			s.Flags &^= layout.Fair
			t.offer(spaceOf(s), rangeOf(s), s.Life.Txn()-1)
		}
	})
}
