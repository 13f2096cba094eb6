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

// A waiter is one blocked request of this process.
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
func (c *operation) asWaiter(parent context.Context, work func(*waiter, context.Context) error) error {
	t := c.t
	if !t.runner.Retain() {
		return os.ErrClosed
	}
	defer t.Close()
	ctx, cancel := context.WithCancelCause(parent)
	defer cancel(nil)
	w := &waiter{operation: *c, sleeper: t.notifier.NewSleeper(), cancel: cancel}
	w.detector = waits.Detector{Home: &t.waitTable, OpenEdges: t.openWaitEdges, Inspect: t.inspectOther}
	t.runner.WithLocalMutex(func() {
		if c.waits == nil {
			c.waits = map[*waiter]struct{}{}
		}
		c.waits[w] = struct{}{}
	})
	defer w.leave()
	return work(w, ctx)
}

func (w *waiter) wait(ctx context.Context) error {
	obstacle, err := w.attempt(ctx, w)
	if obstacle != nil && err == nil && w.record.Mount == 0 && w.sleeper.Spin() {
		obstacle, err = w.attempt(ctx, w)
	}
	if obstacle == nil || err != nil {
		return err
	}
	if w.options.BeforeSleep != nil {
		w.options.BeforeSleep()
	}
	defer context.AfterFunc(ctx, w.sleeper.Wake)()
	for obstacle != nil && err == nil {
		if err = w.block(ctx, obstacle); err == nil {
			obstacle, err = w.attempt(ctx, w)
		}
	}
	return err
}

// queuedClaim, within a transaction, gives a claim the waiter's place, if it has one.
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

// keepWaiting, within a transaction, makes the waiter wait behind an obstacle. A nil waiter does not.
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
	// Its own locks, and its kin's, let a waiter pass where a stranger could not.
	mayPassLine := t.ownerCounts.HasSameOwner(claim) || claim.HoldsConflicting(&q.View, claim.Range, true) || w.request.Fair && q.Owner(claim.Owner).Root != 0
	if !mayPassLine && w.follower == nil {
		w.follower = w
		q.Follow(w.id)
	}
	return nil
}

// dequeue, within a transaction, ends the wait by one of the queue's two ways.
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

// detachRelatedWaiters, within a transaction, makes the waiters that may be an owner's kin wait for themselves.
func (t *Table) detachRelatedWaiters(owner *layout.Owner) {
	for n := range t.notifier.Waiters {
		if other := t.queue.Owner(t.queue.Records[n].Owner); other.LockOwner == owner.LockOwner || other.DescriptionID == owner.DescriptionID {
			t.queue.Detach(n)
		}
	}
}

// block returns nil when the request is worth another attempt.
func (w *waiter) block(ctx context.Context, obstacle *store.Entry) error {
	t := w.t
	limit := watchAfter
	if w.watched.Owner.Session == t.runner.Session && obstacle.Owner.Session == t.runner.Session {
		limit = txn.NoTimeout
	}
	if w.options.Inherits != nil { // other processes cannot tell when to call such a waiter
		limit = pollEvery
	}
	for ctx.Err() == nil {
		for _, e := range []*store.Entry{obstacle, &w.watched} {
			if reaped, err := t.reaper.ReapIfDead(ctx, txn.NoTimeout, e); reaped || err != nil {
				return err
			}
			if w.watched.ID == obstacle.ID {
				break
			}
		}
		if steps, err := w.detector.Search(ctx); err != nil {
			return err
		} else if steps != nil {
			return deadlockOf(steps)
		}
		woken, err := w.sleeper.Sleep(ctx, min(limit, w.detector.Due()))
		if ctx.Err() != nil {
			break
		}
		if woken || err != nil || limit == pollEvery {
			return err
		}
		if limit == watchAfter {
			t.reaper.SkipIdleWaiters(ctx, new(reap.Offers), *obstacle)
			limit = w.watch()
		}
	}
	return context.Cause(ctx)
}

// watch arranges to wake when the watched owner may have died, and returns how long the waiter may sleep.
func (w *waiter) watch() time.Duration {
	owner := &w.watched.Owner
	run := w.t.runner
	if owner.Session == run.Session {
		return txn.NoTimeout
	}
	// A mount ends its owners itself, until it dies.
	process := live.ProcessOf(owner)
	hosted := owner.Mount != 0 && run.Alive(owner.Session)
	if hosted {
		process = reap.SessionProcess(owner)
	}
	_, exited := process.Find()
	if exited && owner.Mount != 0 && !hosted {
		return txn.NoTimeout // the lock is an unknown process's, which only the patrol can judge
	}
	if exited && owner.Mount == 0 {
		return pollEvery // an heir has left the lock to its own children
	}
	// A mount that died just now may have left its pid to another process.
	if !w.sleeper.Watch(process) || hosted && !run.Alive(owner.Session) {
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

// periodicCheck catches what no event announces: a blocker that ran exec, a releaser
// killed before it called, a waiter ahead that is stopped, a truncated table.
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
