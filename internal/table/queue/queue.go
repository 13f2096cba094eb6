// Package queue decides which waiters get a range that has become free.
//
// A release does not grant anything itself. It makes an offer to each waiter that the range can now
// satisfy, oldest first: it marks the waiter and has it woken, and the waiter then takes its own
// lock. That leaves the kernel's mirror and the ownership rules to the process that knows about
// them. Until it is taken up, an offer holds back younger requests that wait, so that they cannot
// overtake a waiter which is slow to wake. It holds back nobody once its process has been found
// stopped.
//
// Waiters that ask for the very same lock stand in a line. Only the head of a line is judged, so
// that a long queue costs no more than a short one. The others are its followers.
//
// Invariant: after each transaction, every waiter that could be granted has an offer, or stands
// behind one that has. All of this package runs within a transaction, and it has no mutex.
package queue

import (
	"cmp"
	"slices"

	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/tree"
)

// Queue changes the waiters of a table, within a transaction.
type Queue struct {
	*store.Store
	// Notify makes a waiter look at the table again.
	Notify func(layout.ID)
}

var (
	spaces = []layout.Space{layout.Ranges, layout.Flocks, layout.Accesses}
	heads  = []layout.Role{layout.Waiting, layout.OfferedRead, layout.OfferedWrite}
)

// Add queues a waiter.
func (q *Queue) Add(space layout.Space, waiter *layout.Span, inbox *store.InternalOwner) (layout.ID, error) {
	if q.Header.Waiters >= store.MaxWaiters {
		return 0, store.Limit(store.MaxWaiters, "waiters")
	}
	if err := q.Reserve(2); err != nil {
		return 0, err
	}
	n := q.AddWaiter(space, waiter, inbox.Ensure(q.Store))
	crash.Point("enqueue")
	return n, nil
}

// Follow puts a new waiter at the end of a line, if there is one for it. The caller knows that no
// lock is easier for this waiter than for an unrelated owner.
func (q *Queue) Follow(n layout.ID) {
	s := &q.Records[n]
	var head layout.ID
	for _, role := range []layout.Role{layout.Waiting, layout.OfferedWrite} {
		left := 16 // among more shapes than that, lines save little
		tree.Overlaps(q.Records, q.Root(s.Space(), role), s.Start, s.Start, s.Owner, func(other layout.ID) bool {
			o := &q.Records[other]
			if rules.RangeOf(o) == rules.RangeOf(s) && (o.Flags^s.Flags)&(layout.Write|layout.Fair) == 0 && !stalled(&q.View, other) {
				head = other
			}
			left--
			return head == 0 && left > 0
		})
	}
	if head != 0 {
		w := q.Waiter(n)
		last := q.Waiter(head).Front
		q.SetRole(n, layout.Following)
		w.Front = last
		w.Behind = head
		q.Waiter(last).Behind = n
		q.Waiter(head).Front = n
	}
}

// removeFromLine takes a waiter out of its line. If it was the head, the next becomes that and is
// returned. Otherwise the result is 0.
func (q *Queue) removeFromLine(n layout.ID) layout.ID {
	w := q.Waiter(n)
	behind := w.Behind
	q.Waiter(w.Front).Behind = behind
	q.Waiter(behind).Front = w.Front
	w.Front = n
	w.Behind = n
	switch {
	case behind == n:
		return 0
	case q.Records[n].Role() != layout.Following:
		q.SetRole(behind, layout.Waiting)
		return behind
	}
	q.SetRole(n, layout.Waiting)
	if q.Records[behind].Role() == layout.Following {
		q.notifyUnlessWatching(behind, q.Waiter(behind).Front)
	}
	return 0
}

// Detach takes a follower out of its line and judges it by itself, now that it may fare better than
// the head.
func (q *Queue) Detach(n layout.ID) {
	if q.Records[n].Role() == layout.Following {
		q.removeFromLine(n)
		q.offerIfUnblocked(n)
	}
}

// KeepWaiting keeps a waiter that has met an obstacle in the queue. It returns the
// record whose owner's end the waiter has to notice: the one in front of it in
// its line, so that a line need not wake at every hand-over, or else the obstacle.
func (q *Queue) KeepWaiting(n, obstacle layout.ID) layout.ID {
	switch s := &q.Records[n]; s.Role() {
	case layout.Following:
		obstacle = q.Waiter(n).Front
	case layout.OfferedRead, layout.OfferedWrite: // someone who does not wait got there first
		q.SetRole(n, layout.Waiting)
		q.offer(s.Space(), rules.RangeOf(s), s.Tag.Txn())
	}
	q.Waiter(n).Watch = uint32(q.sessionOf(obstacle))
	return obstacle
}

func (q *Queue) sessionOf(n layout.ID) uint64 { return q.Owner(q.Records[n].Owner).Session }

// notifyUnlessWatching wakes waiter n if it would otherwise miss the death of another record's
// owner. It then watches that one.
func (q *Queue) notifyUnlessWatching(n, other layout.ID) {
	if session := q.sessionOf(other); uint32(session) != q.Waiter(n).Watch && session != q.sessionOf(n) {
		q.Notify(n)
	}
}

// Served removes a waiter that has its lock. Whoever its offer held back is now held back by that.
func (q *Queue) Served(n layout.ID) {
	next := q.removeFromLine(n)
	q.Delete(n)
	q.offerIfUnblocked(next)
}

// Withdraw removes a waiter that gives up, and gives those behind it their chance.
func (q *Queue) Withdraw(n layout.ID) {
	s := &q.Records[n]
	led := s.Role() != layout.Following
	q.removeFromLine(n)
	q.Delete(n)
	if led {
		q.offer(s.Space(), rules.RangeOf(s), s.Tag.Txn())
	}
}

// Offer hands a range that has become easier to lock to the waiters that it can satisfy.
func (q *Queue) Offer(space layout.Space, r rules.Range) { q.offer(space, r, 0) }

// OfferAll is Offer for every range.
func (q *Queue) OfferAll() {
	for _, space := range spaces {
		q.Offer(space, rules.Everything)
	}
}

// offer considers the waiters that are younger than transaction after.
func (q *Queue) offer(space layout.Space, r rules.Range, after uint64) {
	root := q.Root(space, layout.Waiting)
	if root == 0 || space == layout.Accesses { // no release in the table ends a wait for a lock outside it
		return
	}
	waiting := make([]layout.ID, 0, 8)
	tree.Overlaps(q.Records, root, r.Start, r.End, 0, func(n layout.ID) bool {
		if q.Records[n].Tag.Txn() > after {
			waiting = append(waiting, n)
		}
		return true
	})
	slices.SortFunc(waiting, func(a, b layout.ID) int { return cmp.Compare(q.Records[a].Tag, q.Records[b].Tag) })
	for _, n := range waiting {
		q.offerIfUnblocked(n)
	}
}

// offerIfUnblocked makes an offer to the head of a line if nothing is in its way. Readers can all
// go at once, so it then goes on to those behind a reader.
func (q *Queue) offerIfUnblocked(n layout.ID) {
	for n != 0 {
		claim := QueuedClaimOf(&q.View, n)
		if obstacle := claim.Obstacle(&q.View); obstacle != 0 {
			q.notifyUnlessWatching(n, obstacle)
			return
		}
		role := layout.OfferedWrite
		next := layout.ID(0)
		if !claim.Write {
			role = layout.OfferedRead
			next = q.removeFromLine(n)
		}
		q.SetRole(n, role)
		crash.Point("hand over")
		q.Notify(n)
		n = next
	}
}

// All returns every waiter.
func (q *Queue) All() (waiters []layout.ID) {
	for _, space := range spaces {
		for _, role := range heads {
			tree.Overlaps(q.Records, q.Root(space, role), 0, rules.Infinity, 0, func(head layout.ID) bool {
				waiters = append(waiters, head)
				for n := q.Waiter(head).Behind; n != head; n = q.Waiter(n).Behind {
					if len(waiters) > len(q.Records) {
						panic(layout.Damage("a line of waiters is broken"))
					}
					waiters = append(waiters, n)
				}
				return true
			})
		}
	}
	return waiters
}

// Evict removes the waiters of an owner or an inbox whose process is gone.
func (q *Queue) Evict(owner layout.ID) {
	before := q.Header.Waiters
	for _, n := range q.All() {
		if q.Records[n].Owner == owner || q.Waiter(n).Inbox == owner {
			q.removeFromLine(n)
			q.Delete(n)
		}
	}
	if q.Header.Waiters != before {
		q.OfferAll()
	}
}

// MarkStalled lets everyone pass the waiters of an inbox whose process does not run. That process
// undoes it, with MarkRunning.
func (q *Queue) MarkStalled(inbox layout.ID) {
	q.Owner(inbox).Flags |= layout.Stalled
	for _, n := range q.All() {
		if q.Waiter(n).Inbox == inbox {
			q.removeFromLine(n)
		}
	}
	q.OfferAll()
}

// MarkRunning says that a waiter's process runs.
func (q *Queue) MarkRunning(n layout.ID) { q.Owner(q.Waiter(n).Inbox).Flags &^= layout.Stalled }

// SkipQueue makes a fair waiter an ordinary one, since letting older waiters go first would close a
// cycle.
func (q *Queue) SkipQueue(n layout.ID) {
	s := &q.Records[n]
	q.removeFromLine(n)
	s.Flags &^= layout.Fair
	q.Offer(s.Space(), rules.RangeOf(s))
}
