package store

import (
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/tree"
)

func require(ok bool, fault layout.Damage) {
	if !ok {
		panic(fault)
	}
}

// Check panics with layout.Damage unless the derived data matches the records.
func (v *View) Check() {
	h := v.H
	require(h.Top > 0 && int(h.Top) <= len(v.Recs), "its header contradicts itself")
	var kinds [4]uint32
	var signalled, indexed, owned, free uint32
	for n := layout.ID(1); n < h.Top; n++ {
		rec := &v.Recs[n]
		kinds[rec.Life.Kind()]++
		require(rec.Life&layout.Dying == 0 && rec.Life.Txn() <= h.Committed, "a record belongs to an unfinished change")
		switch rec.Life.Kind() {
		case layout.KindOwner:
			owned += v.checkOwner(n)
		case layout.KindWaiter:
			v.Owner(rec.Bell)
			if rec.Flags&layout.Signalled != 0 {
				signalled++
			}
		}
	}
	for which, root := range h.Roots {
		tree.Check(v.Recs, root, tree.Intervals, func(n layout.ID) {
			rec := &v.Recs[n]
			indexed++
			v.Owner(rec.Owner)
			require(int(rec.Tree) == which && 0 <= rec.Start && rec.Start <= rec.End, "a range is impossible or in the wrong tree")
			role := which % layout.Roles
			require((rec.Life.Kind() == layout.KindWaiter) == (role >= layout.RoleWaiting), "a tree holds the wrong kind of record")
			require(role >= layout.RoleWaiting || (role == layout.RoleWrite) == (rec.Flags&layout.Write != 0), "a lock's type disagrees with its tree")
		})
	}
	for n := h.Free; n != 0; n = v.Recs[n].Owner {
		free++
		require(n < h.Top && free < uint32(h.Top) && v.Recs[n].Life == layout.KindFree, "the free list is broken")
	}
	locks, waiters := kinds[layout.KindLock], kinds[layout.KindWaiter]
	require(indexed == locks+waiters && owned == locks+signalled && free == kinds[layout.KindFree], "a record is missing from its tree or list")
	require(h.Ranges == locks && h.Waiters == waiters && h.Owners == kinds[layout.KindOwner] && h.Used == uint32(h.Top)-1-free, "its counts are wrong")
}

func (v *View) checkOwner(owner layout.ID) (count uint32) {
	end := int64(-1)
	tree.Check(v.Recs, v.Owner(owner).Root, tree.Owned, func(n layout.ID) {
		rec := &v.Recs[n]
		count++
		if rec.Life.Kind() == layout.KindWaiter {
			require(rec.Bell == owner && rec.Flags&layout.Signalled != 0, "a bell lists a waiter that is not its own")
			return
		}
		require(rec.Owner == owner, "an owner lists a lock that is not its own")
		require(rec.Start > end || v.Owner(owner).Flags&layout.Internal != 0, "an owner's ranges overlap")
		end = rec.End
	})
	return count
}
