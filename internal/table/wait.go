package table

import (
	"context"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/queue"
	"github.com/rlfs/rlfs/internal/table/reap"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
	"github.com/rlfs/rlfs/internal/table/waits"
	"github.com/rlfs/rlfs/internal/table/wake"
)

const (
	// watchAfter spares short waits the cost of a pidfd.
	watchAfter = 5 * time.Millisecond
	// pollEvery paces the checks on a blocker whose end has no event here.
	pollEvery = 25 * time.Millisecond
)

// A waiter is one blocked request of this process. It has a record in the table's queue, a sleeper
// by which others wake it, and a detector that looks for a deadlock through it.
type waiter struct {
	operation
	sleeper *wake.Sleeper
	cancel  context.CancelCauseFunc
	id      layout.ID // its record, or 0; changes in transactions

	// Only its own goroutine uses these.
	watched  store.Entry // whose end it has to notice
	detector waits.Detector
}

// asWaiter runs work with a waiter that ends, as does its context, when the owner is closed.
func (op *operation) asWaiter(parent context.Context, work func(*waiter, context.Context) error) error {
	t := op.t
	if !t.runner.Retain() {
		return os.ErrClosed
	}
	defer t.Close()
	ctx, cancel := context.WithCancelCause(parent)
	defer cancel(nil)
	w := &waiter{operation: *op, sleeper: t.notifier.NewSleeper(), cancel: cancel}
	w.detector = waits.Detector{Home: &t.waitTable, OpenEdges: t.openWaitEdges, Inspect: t.inspectOther}
	t.runner.WithLocalMutex(func() {
		if op.waits == nil {
			op.waits = map[*waiter]struct{}{}
		}
		op.waits[w] = struct{}{}
	})
	defer w.leave()
	t.load.Blocked.Add(1)
	defer t.load.Blocked.Add(-1)
	return work(w, ctx)
}

// wait returns when the request has been granted, or has failed.
func (w *waiter) wait(ctx context.Context) error {
	obstacle, err := w.attempt(ctx, w)
	if obstacle == nil || err != nil {
		return err
	}
	// Locks of the library are often held for less time than a sleep costs. A mount's never are.
	if w.record.Mount == 0 {
		notified := w.sleeper.Spin()
		if notified {
			obstacle, err = w.attempt(ctx, w)
		}
		if obstacle == nil || err != nil {
			return err
		}
	}

	if w.options.BeforeSleep != nil {
		w.options.BeforeSleep()
	}
	stopWatchingContext := context.AfterFunc(ctx, w.sleeper.Wake)
	defer stopWatchingContext()
	for obstacle != nil {
		if err := w.block(ctx, obstacle); err != nil {
			return err
		}
		obstacle, err = w.attempt(ctx, w)
		if err != nil {
			return err
		}
	}
	return nil
}

// queuedClaim runs within a transaction. It returns fresh with the waiter's place in the queue, if
// it has one, and records that the waiter has looked.
func (w *waiter) queuedClaim(fresh queue.QueuedClaim) queue.QueuedClaim {
	if w != nil && w.id != 0 {
		q := &w.t.queue
		q.RemoveFromInbox(w.id)
		q.MarkRunning(w.id)
		stored := queue.QueuedClaimOf(&q.View, w.id)
		fresh.Fair = stored.Fair
		fresh.Age = stored.Age
	}
	return fresh
}

// keepWaiting runs within a transaction, and makes the waiter wait behind an obstacle. It does
// nothing on a nil waiter.
func (w *waiter) keepWaiting(claim *rules.Claim, obstacle layout.ID) error {
	if w == nil {
		return nil
	}
	if w.id == 0 {
		if err := w.enqueue(claim); err != nil {
			return err
		}
	}
	q := &w.t.queue
	w.watched = q.Entry(q.KeepWaiting(w.id, obstacle))
	w.sleeper.Ready(w.id)
	return nil
}

// enqueue runs within a transaction, and gives the waiter its record.
func (w *waiter) enqueue(claim *rules.Claim) (err error) {
	t := w.t
	q := &w.t.queue
	span := layout.Span{Start: claim.Start, End: claim.End, Owner: claim.Owner, Flags: claim.Flags(), Since: now()}
	if w.request.Fair {
		span.Flags |= layout.Fair
	}
	if w.request.Detect && w.space == layout.Ranges {
		span.Flags |= layout.Detect
	}
	if w.id, err = q.Add(w.space, &span, &t.notifier.Inbox); err != nil {
		return err
	}
	w.detector.Waiter = q.Entry(w.id)
	// A line is judged by its head alone. So a waiter stays out of one if its own locks, or those that
	// it counts as its own, could let it pass where the head cannot.
	mayPassLine := t.ownerCounts.HasSameOwner(claim) || claim.HoldsConflicting(&q.View, claim.Range, true) || w.request.Fair && q.Owner(claim.Owner).Root != 0
	if !mayPassLine && w.follower == nil {
		w.follower = w
		q.Follow(w.id)
	}
	return nil
}

// dequeue runs within a transaction. It removes the waiter's record by queue.Queue's Served or
// Withdraw.
func (w *waiter) dequeue(remove func(layout.ID)) {
	if w.follower == w {
		w.follower = nil
	}
	if n := w.id; n != 0 {
		w.id = 0
		w.t.notifier.Forget(n)
		remove(n)
	}
}

// detachRelatedWaiters runs within a transaction that has changed an owner's locks. A waiter that
// may count that owner as itself may now fare better than the others of its line, so it leaves the
// line.
func (t *Table) detachRelatedWaiters(owner *layout.Owner) {
	for n := range t.notifier.Waiters {
		if other := t.queue.Owner(t.queue.Records[n].Owner); other.LockOwner == owner.LockOwner || other.DescriptionID == owner.DescriptionID {
			t.queue.Detach(n)
		}
	}
}

// block sleeps behind an obstacle. It returns nil when the request is worth another attempt.
func (w *waiter) block(ctx context.Context, obstacle *store.Entry) error {
	limit := w.firstSleepLimit(obstacle)
	for ctx.Err() == nil {
		reaped, err := w.reapDeadObstacles(ctx, obstacle)
		if reaped || err != nil {
			return err
		}
		cycle, err := w.detector.Search(ctx)
		if err != nil {
			return err
		}
		if cycle != nil {
			return deadlockOf(cycle)
		}

		woken, err := w.sleeper.Sleep(ctx, min(limit, w.detector.Due()))
		if ctx.Err() != nil {
			break
		}
		if woken || err != nil || limit == pollEvery {
			return err
		}
		// The wait is not a short one, so the costlier checks are worth making now.
		if limit == watchAfter {
			w.t.reaper.SkipIdleWaiters(ctx, new(reap.Offers), *obstacle)
			limit = w.watch()
		}
	}
	return context.Cause(ctx)
}

// firstSleepLimit returns how long the waiter may sleep before it has to see to anything.
func (w *waiter) firstSleepLimit(obstacle *store.Entry) time.Duration {
	session := w.t.runner.Session
	switch {
	case w.options.Inherits != nil:
		return pollEvery // other processes cannot tell when to notify such a waiter
	case w.watched.Owner.Session == session && obstacle.Owner.Session == session:
		return txn.NoTimeout // this process's own owners cannot die without it
	}
	return watchAfter
}

// reapDeadObstacles reports whether it has found the owner of the obstacle dead, or the watched one.
func (w *waiter) reapDeadObstacles(ctx context.Context, obstacle *store.Entry) (reaped bool, err error) {
	reaped, err = w.t.reaper.ReapIfDead(ctx, txn.NoTimeout, obstacle)
	if reaped || err != nil || w.watched.ID == obstacle.ID {
		return reaped, err
	}
	return w.t.reaper.ReapIfDead(ctx, txn.NoTimeout, &w.watched)
}

// watch arranges for the waiter to wake when the watched owner may have died. It returns how long
// the waiter may sleep: without limit, or pollEvery if that death has no event here.
func (w *waiter) watch() time.Duration {
	owner := &w.watched.Owner
	run := w.t.runner
	if owner.Session == run.Session {
		return txn.NoTimeout
	}
	// A mount ends its owners itself, until it dies.
	process := live.ProcessOf(owner)
	mountIsAlive := owner.Mount != 0 && run.Alive(owner.Session)
	if mountIsAlive {
		process = reap.SessionProcess(owner)
	}
	_, exited := process.Find()
	if exited && owner.Mount != 0 && !mountIsAlive {
		return txn.NoTimeout // the lock is an unknown process's, which only the periodic check can judge
	}
	if exited && owner.Mount == 0 {
		return pollEvery // a recipient has left the lock to its own children
	}
	watching := w.sleeper.Watch(process)
	// A mount that died just now may have left its pid to another process.
	if !watching || mountIsAlive && !run.Alive(owner.Session) {
		return pollEvery
	}
	return txn.NoTimeout
}

// leave removes every trace of the wait.
func (w *waiter) leave() {
	w.sleeper.Unwatch()
	var queued bool
	w.t.runner.WithLocalMutex(func() {
		queued = w.id != 0
		if !queued {
			delete(w.waits, w)
		}
	})
	if queued {
		w.t.runner.Eventually(txn.BookkeepingTimeout, func() {
			delete(w.waits, w)
			w.dequeue(w.t.queue.Withdraw)
		})
	}
	w.detector.RemoveEdge()
}

// periodicCheck catches what no event announces: a blocker that ran exec, a releaser that was
// killed before it could notify, a waiter ahead that is stopped, and a truncated table.
func (t *Table) periodicCheck(ctx context.Context) error {
	suspects := map[layout.ID]store.Entry{}
	err := t.runner.Update(ctx, txn.NoTimeout, func() {
		for n := range t.notifier.Waiters {
			turn := queue.QueuedClaimOf(&t.queue.View, n)
			if obstacle := turn.Obstacle(&t.queue.View); obstacle != 0 {
				suspects[t.queue.Records[obstacle].Owner] = t.queue.Entry(obstacle)
			} else {
				t.notifier.Notify(n)
			}
		}
	})
	for _, e := range suspects {
		if err == nil {
			_, err = t.reaper.ReapIfDead(ctx, txn.NoTimeout, &e)
		}
	}
	t.reaper.SkipIdleWaiters(ctx, &t.offers, slices.Collect(maps.Values(suspects))...)
	return err
}
