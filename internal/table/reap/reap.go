// Package reap removes what dead owners have left in a table, and lets others pass the waiters of a
// process that does not run.
//
// Nothing watches for deaths here. A request that meets a lock asks whether its owner is dead. That
// takes system calls, and so happens on a copy of the records, without the mutex.
//
// Invariants: an owner is removed only if it is still the very one that was found dead. In any
// doubt, an owner is alive. The package has no mutex of its own.
package reap

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/queue"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/tree"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// Reaper works on one table.
type Reaper struct {
	Checker
	Runner *txn.Runner
	Queue  *queue.Queue
	// Reaped counts the dead owners removed, other than internal ones.
	Reaped atomic.Uint64
}

// ReapIfDead removes what a dead owner left, and reports whether it was dead.
func (r *Reaper) ReapIfDead(ctx context.Context, limit time.Duration, e *store.Entry) (bool, error) {
	if !r.Dead(e) {
		return false, nil
	}
	return true, r.Runner.Update(ctx, limit, func() { r.remove(e) })
}

// remove runs within a transaction. It removes the owner of an entry that has been found dead.
func (r *Reaper) remove(e *store.Entry) {
	q := r.Queue
	n := e.Span.Owner
	// Someone may have been quicker, or a recipient may have adopted the owner.
	if q.Records[n].Tag != e.Owner.Tag || q.Owner(n).Session != e.Owner.Session {
		return
	}
	q.Evict(n)
	crash.Point("reap")
	// A mount's owner that was judged as a waiter may have locks that live on.
	keepsLocks := e.Owner.Mount != 0 && e.Waits() && q.Owner(n).Root != 0
	if !keepsLocks {
		r.Drop(n)
	}
	// A record that its owner does not know of would be met, and its owner removed, for ever.
	if left := &q.Records[e.ID]; e.ID != 0 && e.ID != n && left.Tag == e.Span.Tag && left.Owner == n {
		panic(layout.Damage("a record has outlasted its owner"))
	}
	if !keepsLocks && e.Owner.Flags&layout.Internal == 0 {
		r.Reaped.Add(1)
	}
}

// Drop runs within a transaction. It deletes an owner with its locks, and offers those to the
// waiters. The owner's own waiters must be gone.
func (r *Reaper) Drop(n layout.ID) {
	if n == 0 {
		return
	}
	q := r.Queue
	freed := rules.Range{Start: rules.Infinity}
	space := layout.WaitEdges
	for owner := q.Owner(n); owner.Root != 0; {
		lowest := tree.Lowest(q.Records, owner.Root)
		lock := &q.Records[lowest]
		freed = rules.Range{Start: min(freed.Start, lock.Start), End: max(freed.End, lock.End)}
		space = lock.Space()
		q.Delete(lowest)
	}
	q.Delete(n)
	q.Offer(space, freed)
}

// SweepDue runs within a transaction. It reports true once each time that the number of owners has
// doubled. Dead owners that block nobody go only by a Sweep.
func (r *Reaper) SweepDue() bool {
	h := r.Queue.Header
	if h.Owners < max(h.SweepAt, 32) {
		return false
	}
	h.SweepAt = 2 * h.Owners
	return true
}

// Sweep removes all dead owners.
func (r *Reaper) Sweep(ctx context.Context) {
	var all []store.Entry
	err := r.Runner.View(ctx, txn.BookkeepingTimeout, func(v *store.View) {
		all = all[:0]
		for n := range v.Header.Top {
			if v.Records[n].Tag.Is(layout.KindOwner) && v.Owner(n).Session != r.Session {
				all = append(all, v.OwnerEntry(n))
			}
		}
	})
	for i := 0; i < len(all) && err == nil; i++ {
		_, err = r.ReapIfDead(ctx, txn.BookkeepingTimeout, &all[i])
	}
	_ = r.Runner.Update(ctx, txn.BookkeepingTimeout, func() { r.Queue.Header.SweepAt = 2 * r.Queue.Header.Owners })
}
