package queue

import (
	"math"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/store"
)

// A QueuedClaim is a claim that is ready to wait, with its place among the waiters.
type QueuedClaim struct {
	rules.Claim
	Fair bool
	Age  uint64 // the transaction that queued it, or Newcomer
}

// Newcomer is the Age of a claim that has not queued.
const Newcomer = math.MaxUint64

// QueuedClaimOf returns that of waiter n.
func QueuedClaimOf(v *store.View, n layout.ID) QueuedClaim {
	s := &v.Records[n]
	return QueuedClaim{rules.ClaimOf(v, s), s.Flags&layout.Fair != 0, s.Tag.Txn()}
}

// Obstacle returns a lock or a waiter that keeps the claim waiting, or 0.
func (t *QueuedClaim) Obstacle(v *store.View) layout.ID {
	if n := t.Blocker(v); n != 0 {
		return n
	}
	return t.Ahead(v)
}

// Ahead returns a waiter that goes first, or 0.
func (t *QueuedClaim) Ahead(v *store.View) (found layout.ID) {
	if v.Header.Waiters == 0 {
		return 0
	}
	search := func(n layout.ID) bool {
		if t.yieldsTo(v, n) {
			found = n
		}
		return found == 0
	}
	t.Each(v, layout.OfferedWrite, search)
	if found == 0 && t.Write {
		t.Each(v, layout.OfferedRead, search)
	}
	if found == 0 {
		t.QueuedBehind(v, func(n layout.ID) bool {
			found = n
			return false
		})
	}
	return found
}

// yieldsTo reports whether a waiter that overlaps the claim is older, conflicts with it, and can act.
func (t *QueuedClaim) yieldsTo(v *store.View, n layout.ID) bool {
	s := &v.Records[n]
	return s.Tag.Txn() < t.Age && (t.Write || s.Writes()) && t.Relation(v, s) == rules.Unrelated && !stalled(v, n)
}

// stalled reports whether a waiter's process has been found not to run.
func stalled(v *store.View, n layout.ID) bool {
	return v.Owner(v.Waiter(n).Inbox).Flags&layout.Stalled != 0
}

// QueuedBehind visits the older heads of lines that a fair claim lets go first,
// until visit returns false. There are none for a holder that converts its own
// range. One that waits for the claim's own locks is not among them: it could never go first.
func (t *QueuedClaim) QueuedBehind(v *store.View, visit func(layout.ID) bool) {
	if !t.Fair || v.Root(t.Space, layout.Waiting) == 0 || t.HoldsConflicting(v, t.Range, true) {
		return
	}
	t.Each(v, layout.Waiting, func(n layout.ID) bool {
		s := &v.Records[n]
		return !t.yieldsTo(v, n) || t.HoldsConflicting(v, rules.RangeOf(s), s.Writes()) || visit(n)
	})
}
