package store

import (
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/tree"
)

func require(ok bool, fault layout.Damage) {
	if !ok {
		panic(fault)
	}
}

// Check panics with layout.Damage unless the derived data matches the records.
func (v *View) Check() {
	h := v.Header
	require(h.Top > 0 && int(h.Top) <= len(v.Records), "its header contradicts itself")
	var kinds [4]uint32
	var notified, indexed, owned, free uint32
	for n := layout.ID(1); n < h.Top; n++ {
		rec := &v.Records[n]
		kinds[rec.Tag.Kind()]++
		require(rec.Tag&layout.Deleted == 0 && rec.Tag.Txn() <= h.Begun, "a record belongs to an unfinished change")
		switch rec.Tag.Kind() {
		case layout.KindOwner:
			owned += v.checkOwner(n)
		case layout.KindWaiter:
			w := v.Waiter(n)
			v.Owner(w.Inbox)
			require(v.Waiter(w.Front).Behind == n && v.Waiter(w.Behind).Front == n, "a line of waiters is broken")
			if rec.Flags&layout.Notified != 0 {
				notified++
			}
		}
	}
	for which, root := range h.Roots {
		tree.Check(v.Records, root, tree.Intervals, func(n layout.ID) {
			rec := &v.Records[n]
			indexed++
			v.Owner(rec.Owner)
			require(int(rec.Tree) == which && 0 <= rec.Start && rec.Start <= rec.End, "a range is impossible or in the wrong tree")
			if rec.Tag.Kind() == layout.KindLock {
				require(rec.Role() == heldRole(rec), "a lock's type disagrees with its tree")
				return
			}
			require(rec.Role() >= layout.Waiting, "a tree holds the wrong kind of record")
			for behind := v.Waiter(n).Behind; behind != n; behind = v.Waiter(behind).Behind {
				indexed++
				require(v.Records[behind].Role() == layout.Following, "a line of waiters has two heads")
			}
		})
	}
	for n := h.Free; n != 0; n = layout.As[layout.Free](&v.Records[n], layout.KindFree).Next {
		free++
		require(n < h.Top && free < uint32(h.Top), "the free list is broken")
	}
	locks := kinds[layout.KindLock]
	waiters := kinds[layout.KindWaiter]
	require(indexed == locks+waiters && owned == locks+notified && free == kinds[layout.KindFree], "a record is missing from its tree or list")
	require(h.Ranges == locks && h.Waiters == waiters && h.Owners == kinds[layout.KindOwner] && h.Used == uint32(h.Top)-1-free, "its counts are wrong")
}

// checkOwner checks an owner's own tree, and returns how many records that has.
func (v *View) checkOwner(owner layout.ID) (count uint32) {
	end := int64(-1)
	tree.Check(v.Records, v.Owner(owner).Root, tree.Owned, func(n layout.ID) {
		rec := &v.Records[n]
		count++
		if rec.Tag.Kind() == layout.KindWaiter {
			require(v.Waiter(n).Inbox == owner && rec.Flags&layout.Notified != 0, "an inbox lists a waiter that is not its own")
			return
		}
		require(rec.Owner == owner, "an owner lists a lock that is not its own")
		require(rec.Start > end || v.Owner(owner).Flags&layout.Internal != 0, "an owner's ranges overlap")
		end = rec.End
	})
	return count
}
