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
	// blindEvery paces the checks on a blocker whose end has no event here.
	blindEvery = 25 * time.Millisecond
)

// A waiter is one blocked request of this process.
type waiter struct {
	call
	sleeper *wake.Sleeper
	cancel  context.CancelCauseFunc
	id      layout.ID // its record, or 0; changes in transactions

	// Only its own goroutine uses these.
	watched  store.Entry // whose end it has to notice
	detector waits.Detector
}

// asWaiter runs work with a waiter that ends, as does its context, when the owner is closed.
func (c *call) asWaiter(parent context.Context, work func(*waiter, context.Context) error) error {
	t := c.t
	if !t.run.Retain() {
		return os.ErrClosed
	}
	defer t.Close()
	ctx, cancel := context.WithCancelCause(parent)
	defer cancel(nil)
	w := &waiter{call: *c, sleeper: t.post.NewSleeper(), cancel: cancel}
	w.detector = waits.Detector{Home: &t.site, Notes: t.openNotes, Visit: t.visit}
	t.run.Locally(func() {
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
	if w.terms.Sleeps != nil {
		w.terms.Sleeps()
	}
	defer context.AfterFunc(ctx, w.sleeper.Wake)()
	for obstacle != nil && err == nil {
		if err = w.block(ctx, obstacle); err == nil {
			obstacle, err = w.attempt(ctx, w)
		}
	}
	return err
}

// turn, within a transaction, gives a claim the waiter's place, if it has one.
func (w *waiter) turn(fresh queue.Turn) queue.Turn {
	if w != nil && w.id != 0 {
		q := &w.t.queue
		q.Answer(w.id)
		q.Resume(w.id)
		stored := queue.TurnOf(&q.View, w.id)
		fresh.Fair, fresh.Age = stored.Fair, stored.Age
	}
	return fresh
}

// stay, within a transaction, makes the waiter wait behind an obstacle. A nil waiter does not.
func (w *waiter) stay(claim *rules.Claim, obstacle layout.ID) error {
	if w == nil {
		return nil
	} else if w.id == 0 {
		if err := w.enqueue(claim); err != nil {
			return err
		}
	}
	q := &w.t.queue
	w.watched = q.Entry(q.Stay(w.id, obstacle))
	w.sleeper.Ready(w.id)
	return nil
}

func (w *waiter) enqueue(claim *rules.Claim) (err error) {
	t, q := w.t, &w.t.queue
	span := layout.Span{Start: claim.Start, End: claim.End, Owner: claim.Owner, Flags: claim.Flags(), Since: now()}
	if w.request.Fair {
		span.Flags |= layout.Fair
	}
	if w.request.Detect && w.space == layout.Ranges {
		span.Flags |= layout.Detect
	}
	if w.id, err = q.Add(w.space, &span, &t.post.Inbox); err != nil {
		return err
	}
	w.detector.Waiter = q.Entry(w.id)
	// Its own locks, and its kin's, let a waiter pass where a stranger could not.
	privileged := t.census.HasTwins(claim) || claim.Opposes(&q.View, claim.Range, true) || w.request.Fair && q.Owner(claim.Owner).Root != 0
	if !privileged && w.follower == nil {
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
		w.t.post.Forget(n)
		remove(n)
	}
}

// untieKin, within a transaction, makes the waiters that may be an owner's kin wait for themselves.
func (t *Table) untieKin(owner *layout.Owner) {
	for n := range t.post.Waiters {
		if other := t.queue.Owner(t.queue.Recs[n].Owner); other.Group == owner.Group || other.Family == owner.Family {
			t.queue.Untie(n)
		}
	}
}

// block returns nil when the request is worth another attempt.
func (w *waiter) block(ctx context.Context, obstacle *store.Entry) error {
	t, limit := w.t, watchAfter
	if w.watched.Owner.Session == t.run.Session && obstacle.Owner.Session == t.run.Session {
		limit = txn.Forever
	}
	if w.terms.Inherits != nil { // other processes cannot tell when to call such a waiter
		limit = blindEvery
	}
	for ctx.Err() == nil {
		for _, e := range []*store.Entry{obstacle, &w.watched} {
			if reaped, err := t.reaper.IfDead(ctx, txn.Forever, e); reaped || err != nil {
				return err
			} else if w.watched.ID == obstacle.ID {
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
		} else if woken || err != nil || limit == blindEvery {
			return err
		} else if limit == watchAfter {
			t.reaper.PassIdle(ctx, new(reap.Offers), *obstacle)
			limit = w.watch()
		}
	}
	return context.Cause(ctx)
}

// watch arranges to wake when the watched owner may have died, and returns how long the waiter may sleep.
func (w *waiter) watch() time.Duration {
	owner, run := &w.watched.Owner, w.t.run
	if owner.Session == run.Session {
		return txn.Forever
	}
	// A mount ends its owners itself, until it dies.
	process, hosted := live.ProcessOf(owner), owner.Mount != 0 && run.Alive(owner.Session)
	if hosted {
		process = reap.HostOf(owner)
	}
	_, exited := process.Find()
	if exited && owner.Mount != 0 && !hosted {
		return txn.Forever // the lock is an unknown process's, which only the patrol can judge
	} else if exited && owner.Mount == 0 {
		return blindEvery // an heir has left the lock to its own children
	}
	// A mount that died just now may have left its pid to another process.
	if !w.sleeper.Watch(process) || hosted && !run.Alive(owner.Session) {
		return blindEvery
	}
	return txn.Forever
}

// leave removes every trace of the wait.
func (w *waiter) leave() {
	w.sleeper.Unwatch()
	var queued bool
	w.t.run.Locally(func() {
		queued = w.id != 0
		if !queued {
			delete(w.waits, w)
		}
	})
	if queued {
		w.t.run.Eventually(txn.Promptly, func() {
			delete(w.waits, w)
			w.dequeue(w.t.queue.Withdraw)
		})
	}
	w.detector.Retract()
}

// patrol catches what no event announces: a blocker that ran exec, a releaser
// killed before it called, a waiter ahead that is stopped, a truncated table.
func (t *Table) patrol(ctx context.Context) error {
	suspects := map[layout.ID]store.Entry{}
	err := t.run.Update(ctx, txn.Forever, func() {
		for n := range t.post.Waiters {
			turn := queue.TurnOf(&t.queue.View, n)
			if obstacle := turn.Obstacle(&t.queue.View); obstacle != 0 {
				suspects[t.queue.Recs[obstacle].Owner] = t.queue.Entry(obstacle)
			} else {
				t.post.Call(n)
			}
		}
	})
	for _, e := range suspects {
		if err == nil {
			_, err = t.reaper.IfDead(ctx, txn.Forever, &e)
		}
	}
	t.reaper.PassIdle(ctx, &t.offers, slices.Collect(maps.Values(suspects))...)
	return err
}
