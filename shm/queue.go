package shm

import (
	"cmp"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/rlfs/rlfs/shm/internal/crash"
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/store"
	"github.com/rlfs/rlfs/shm/internal/tree"
)

// yieldsTo reports whether a waiter that overlaps the claim is older and conflicts with it.
func (c *claim) yieldsTo(v *store.View, s *layout.Span) bool {
	return s.Life.Txn() < c.age && (c.write || writes(s)) && c.relation(v, s) == stranger
}

// ahead returns a waiter that goes before a blocking claim, or 0.
func (c *claim) ahead(v *store.View) layout.ID {
	var found layout.ID
	c.each(v, layout.RoleOffered, func(n layout.ID) bool {
		if c.yieldsTo(v, &v.Recs[n]) {
			found = n
		}
		return found == 0
	})
	if found == 0 && c.fair {
		c.queuedBehind(v, func(n layout.ID) bool { found = n; return false })
	}
	return found
}

// obstacle returns a lock or waiter that keeps a stored waiter waiting, or 0.
func obstacle(v *store.View, s *layout.Span) layout.ID {
	c := claimOf(v, s)
	if n := c.blocker(v); n != 0 {
		return n
	}
	return c.ahead(v)
}

func offered(s *layout.Span) bool { return s.Tree%layout.Roles == layout.RoleOffered }

func (t *Table) moveTo(n layout.ID, role int) {
	s := &t.st.Recs[n]
	tree.Remove(t.st.Recs, &t.st.H.Roots[s.Tree], tree.Intervals, n)
	s.Tree = spaceOf(s).tree(role)
	t.st.Link(n)
}

// enqueue makes w wait behind in, keeping its place if it has one, and decides
// whose death it has to watch for.
func (t *Table) enqueue(c *claim, r *Request, w *waiter, in *entry, now stamp) error {
	if w.id == 0 {
		if err := t.addWaiter(c, r, w, now); err != nil {
			return err
		}
	} else if offered(&t.st.Recs[w.id]) {
		// Someone who does not wait got there first.
		t.moveTo(w.id, layout.RoleWaiting)
		t.offer(c.space, c.Range, c.age)
	}
	v := &t.st.View
	s := &v.Recs[w.id]
	w.watch, s.Mark = *in, 0
	// In a line for one range, each watches the one in front. So the line need
	// not wake to watch the new holder at every hand-over.
	if prev := tree.Previous(v.Recs, w.id); prev != 0 && follows(s, &v.Recs[prev]) && v.Owner(s.Owner).Root == 0 && !t.hasKin(c) {
		w.watch, s.Mark = entryOf(v, prev), uint32(prev)
	}
	s.Watch = w.watch.owner.Session
	w.bellSeen = atomic.LoadUint32(&w.bell.Bell) &^ 1
	w.alone = len(t.waiters) == 1
	return nil
}

// follows reports whether s cannot be granted before front has had its turn.
func follows(s, front *layout.Span) bool {
	return front.Life.Kind() == layout.KindWaiter && front.Life&layout.Dying == 0 &&
		front.Life.Txn() < s.Life.Txn() && rangeOf(front) == rangeOf(s) && writes(front) && writes(s)
}

func (t *Table) addWaiter(c *claim, r *Request, w *waiter, now stamp) error {
	if t.st.H.Waiters >= maxWaiters {
		return t.fail(fmt.Errorf("it has %d waiters, which is the limit", maxWaiters))
	}
	if err := t.reserve(2); err != nil {
		return err
	}
	v := &t.st.View
	flags := c.flags()
	if r.Fair {
		flags |= layout.Fair
	}
	if r.Detect && c.space == rangeSpace {
		flags |= layout.Detect
	}
	// Another process cannot run Inherits, so it offers whenever that might say yes.
	if c.inherits != nil && !c.locks(v, func(n layout.ID) bool { return c.relation(v, &v.Recs[n]) != inherited }) {
		flags |= layout.Loose
	}
	bell := t.internalOwner(&t.bell)
	n, s := t.st.Add(layout.KindWaiter)
	s.Start, s.End, s.Owner, s.Flags, s.Bell = c.Start, c.End, c.owner, flags, bell
	s.Since, s.Thread, s.Tree = now.since, now.thread, c.space.tree(layout.RoleWaiting)
	t.st.Link(n)
	crash.Point("enqueue")
	if t.waiters == nil {
		t.waiters = map[layout.ID]*waiter{}
	}
	t.waiters[n] = w
	w.id, w.place = n, place{t.key.Dev, t.key.Ino, n, uint32(s.Life.Txn())}
	w.bell = v.Owner(bell)
	return nil
}

// dequeue removes w from the queue. With pass, those behind it get their chance.
func (t *Table) dequeue(w *waiter, pass bool) {
	if n := w.id; n != 0 {
		w.id = 0
		delete(t.waiters, n)
		t.dropWaiter(n, pass)
	}
}

func (t *Table) dropWaiter(n layout.ID, pass bool) {
	s := &t.st.Recs[n]
	t.st.Delete(n)
	if pass {
		t.offer(spaceOf(s), rangeOf(s), s.Life.Txn())
	}
}

// waitersIn returns the waiters that overlap a range and have no offer, oldest first.
func (t *Table) waitersIn(where space, r Range) []layout.ID {
	var ids []layout.ID
	recs := t.st.Recs
	tree.Overlaps(recs, t.st.H.Roots[where.tree(layout.RoleWaiting)], r.Start, r.End, 0, func(n layout.ID) bool {
		ids = append(ids, n)
		return true
	})
	slices.SortFunc(ids, func(a, b layout.ID) int { return cmp.Compare(recs[a].Life, recs[b].Life) })
	return ids
}

// offer hands a freed range to the waiters it can satisfy, among those younger
// than transaction after. A waiter that stays blocked is woken only if it would
// otherwise miss its new blocker's death.
func (t *Table) offer(where space, r Range, after uint64) {
	if t.st.H.Roots[where.tree(layout.RoleWaiting)] == 0 {
		return
	}
	v := &t.st.View
	for _, n := range t.waitersIn(where, r) {
		s := &v.Recs[n]
		if s.Life.Txn() <= after {
			continue
		}
		in := obstacle(v, s)
		if in == 0 {
			t.moveTo(n, layout.RoleOffered)
			crash.Point("hand over")
			t.signal(n)
		} else if session := v.Owner(v.Recs[in].Owner).Session; session != s.Watch && session != v.Owner(s.Owner).Session && !t.follower(s) {
			t.signal(n)
		}
	}
}

// follower reports whether s still has the waiter in front that it watches.
func (t *Table) follower(s *layout.Span) bool {
	front := &t.st.Recs[s.Mark]
	return s.Mark != 0 && follows(s, front) && t.st.Owner(front.Owner).Session == s.Watch
}
