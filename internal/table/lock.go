package table

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/fastpath"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/queue"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// Request asks to lock, convert or unlock a range.
type Request struct {
	Range
	Type Type
	// Wait makes a conflicting request sleep instead of fail.
	Wait bool
	// Fair makes a waiting request queue behind older waiters that it conflicts with.
	Fair bool
	// Detect lets the wait count towards deadlocks.
	Detect bool
}

// check refuses a request that fcntl would refuse.
func (r *Request) check(scope Scope) error {
	validRange := 0 <= r.Start && r.Start <= r.End
	validType := r.Type == Read || r.Type == Write || r.Type == Unlock
	if validRange && validType && scope <= SameBoth {
		return nil
	}
	return fmt.Errorf("bad request (type %d, bytes %d to %d): %w", r.Type, r.Start, r.End, unix.EINVAL)
}

// A operation is an owner's request, on a mount's terms if it has any.
type operation struct {
	*Owner
	request Request
	options LockOptions
}

// now returns the time that is stored with a lock or a waiter, from which listings compute its age.
func now() int64 { return int64(proc.Uptime()) }

// Lock carries out a request. Its errors are a [*Conflict], a [*Deadlock], the
// cause of ctx, os.ErrClosed, or match unix.EINVAL or unix.ENOLCK.
func (o *Owner) Lock(ctx context.Context, r Request) error {
	if err := r.check(SameOwnerOnly); err != nil {
		return err
	}
	if o.TryFastPath(r.Range, r.Type) {
		return nil
	}
	c := operation{o, r, LockOptions{}}
	return c.lock(ctx)
}

// TryFastPath carries out a request that needs no transaction, and reports whether this was one.
// On a file that was opened through a mount each request needs one, for Host.Sync.
func (o *Owner) TryFastPath(at Range, typ Type) bool {
	slot := layout.Slot{Start: at.Start, End: at.End, Owner: o.recordID()}
	run := o.t.runner
	if slot.Owner == 0 || o.space != layout.Ranges || o.record.DescriptionID != 0 || o.record.Mount != 0 {
		return false
	}
	if typ == Unlock {
		return run.TryFastPath(func() bool { return !o.closed.Load() && fastpath.Unlock(&run.Store.View, run.Session, &slot) })
	}
	slot.Since = now()
	if typ == Write {
		slot.Flags = layout.Write
	}
	return run.TryFastPath(func() bool { return !o.closed.Load() && fastpath.Lock(&run.Store.View, run.Session, &slot) })
}

// LockWith is Lock on further terms.
func (o *Owner) LockWith(ctx context.Context, r Request, options LockOptions) error {
	if err := r.check(options.Scope); err != nil {
		return err
	}
	c := operation{o, r, options}
	err := c.lock(ctx)
	if err == ErrKernelConflict && r.Wait {
		return c.waitForKernelLock(ctx)
	}
	return err
}

func (c *operation) lock(ctx context.Context) error {
	if c.request.Type == Unlock {
		return c.transact(ctx, txn.NoTimeout, c.unlock)
	}
	for {
		obstacle, err := c.attempt(ctx, nil)
		if err != nil || obstacle == nil {
			return err
		}
		if c.request.Wait {
			return c.asWaiter(ctx, (*waiter).wait)
		}
		if reaped, err := c.t.reaper.ReapIfDead(ctx, txn.RequestTimeout, obstacle); err != nil {
			return err
		} else if !reaped {
			return &Conflict{identify(obstacle, c.t.runner.Session)}
		}
	}
}

func (c *operation) claim() rules.Claim {
	set := rules.OwnerSetOf(&c.record, c.options.Scope)
	set.Also = c.options.also()
	return rules.Claim{Range: c.request.Range, Space: c.space, Write: c.request.Type == Write, Owner: c.recordID(), OwnerSet: set}
}

// transact runs a step of the request as one transaction.
func (c *operation) transact(ctx context.Context, limit time.Duration, step func() error) error {
	verdict := os.ErrClosed
	dense := false
	err := c.t.runner.Update(ctx, limit, func() {
		c.changes++
		dense = c.changes%2048 == 0 && c.record.Mount == 0
		if !c.closed.Load() {
			verdict = c.t.runner.WrapError(step())
		}
	})
	if dense {
		// Go preempts a goroutine that has run for 10 ms, as likely as not while it has the table's mutex.
		runtime.Gosched()
	}
	return cmp.Or(err, verdict)
}

func (c *operation) unlock() error {
	t := c.t
	claim := c.claim()
	t.plan.Reset()
	if t.ownerCounts.HasRelated(&claim) {
		t.plan.UnlockRelated(&t.queue.View, &claim)
	}
	t.plan.Unlock(&t.queue.View, &claim)
	var err error
	t.countRanges(func() { err = t.plan.Release(t.queue.Store, c.space) })
	if err == nil && t.plan.Relaxes {
		t.queue.Offer(c.space, claim.Range)
	}
	return err
}

// attempt takes the lock, or returns what is in its way. With a waiter, a request that is blocked queues.
func (c *operation) attempt(ctx context.Context, w *waiter) (*store.Entry, error) {
	if c.options.BeforeGrant == nil {
		return c.take(ctx, w)
	}
	obstacle, err := c.ifUnblocked(ctx, w, func(rules.Claim) error { return nil })
	if err != nil || obstacle != nil {
		return obstacle, err
	}
	return c.takeWithBeforeGrant(ctx, w)
}

// takeWithBeforeGrant works on a copy of the call, which escapes so that others need not.
func (c operation) takeWithBeforeGrant(ctx context.Context, w *waiter) (obstacle *store.Entry, err error) {
	err = c.options.BeforeGrant(func() (err error) {
		if obstacle, err = c.take(ctx, w); obstacle != nil {
			return unix.EAGAIN
		}
		return err
	})
	if obstacle != nil {
		return obstacle, nil
	}
	return nil, err
}

func (c *operation) take(ctx context.Context, w *waiter) (*store.Entry, error) {
	stamp := rules.Stamp{Label: c.options.label(), Since: now()}
	var accessed uint64 // the transaction of the grant, if accesses are under way
	obstacle, err := c.ifUnblocked(ctx, w, func(claim rules.Claim) error {
		if v := &c.t.queue.View; v.HasLocks(layout.Accesses) && c.space == layout.Ranges {
			accessed = v.Header.Begun
		}
		return c.grant(&claim, stamp, w)
	})
	if accessed != 0 && err == nil {
		err = c.t.waitForAccesses(&c.request, accessed)
	}
	return obstacle, err
}

// ifUnblocked runs free, in the same transaction, if nothing is in the request's way.
func (c *operation) ifUnblocked(ctx context.Context, w *waiter, free func(rules.Claim) error) (obstacle *store.Entry, err error) {
	t := c.t
	limit := txn.RequestTimeout
	sweepDue := false
	if c.request.Wait {
		limit = txn.NoTimeout
	}
	err = c.transact(ctx, limit, func() error {
		if c.recordID() == 0 {
			if err := c.register(); err != nil {
				return err
			}
			sweepDue = t.reaper.SweepDue()
		}
		claim := c.claim()
		n := claim.Blocker(&t.queue.View)
		if c.request.Wait {
			turn := w.queuedClaim(queue.QueuedClaim{Claim: claim, Fair: c.request.Fair, Age: queue.Newcomer})
			if n == 0 {
				n = turn.Ahead(&t.queue.View)
			}
		}
		if n == 0 {
			return free(claim)
		}
		obstacle = new(t.queue.Entry(n))
		return w.keepWaiting(&claim, n)
	})
	if sweepDue {
		t.reaper.Sweep(ctx)
	}
	return obstacle, err
}

func (c *operation) grant(claim *rules.Claim, stamp rules.Stamp, w *waiter) error {
	t := c.t
	t.plan.Reset()
	if t.ownerCounts.HasRelated(claim) {
		t.plan.LockRelated(&t.queue.View, claim)
	}
	t.plan.Lock(&t.queue.View, claim, stamp)
	var err error
	t.countRanges(func() { err = t.plan.Grant(t.queue.Store, c.space) })
	if err != nil {
		return err
	}
	t.queue.Owner(claim.Owner).Flags &^= layout.TakerClosed
	if w != nil {
		w.dequeue(t.queue.Served)
	}
	if t.plan.Relaxes {
		t.queue.Offer(c.space, claim.Range)
	}
	if c.follower != nil {
		t.queue.Detach(c.follower.id)
	}
	if t.ownerCounts.HasSameOwner(claim) {
		t.detachRelatedWaiters(&c.record)
	}
	return nil
}

// Query returns the lowest lock that would block the request, or nil.
func (o *Owner) Query(ctx context.Context, r Request) (*Lock, error) {
	return o.QueryWith(ctx, r, LockOptions{})
}

// QueryWith is Query with further options, of which only those that say who owns a lock matter.
func (o *Owner) QueryWith(ctx context.Context, r Request, options LockOptions) (*Lock, error) {
	c := operation{o, r, options}
	return c.query(ctx)
}

func (c *operation) query(ctx context.Context) (*Lock, error) {
	if err := c.request.check(c.options.Scope); err != nil {
		return nil, err
	}
	for t := c.t; ; {
		var blocker store.Entry
		err := t.runner.View(ctx, txn.RequestTimeout, func(v *store.View) {
			claim := c.claim()
			blocker = claim.Report(v)
		})
		if c.closed.Load() {
			return nil, os.ErrClosed
		}
		if err != nil || blocker.ID == 0 {
			return nil, err
		}
		if reaped, err := t.reaper.ReapIfDead(ctx, txn.RequestTimeout, &blocker); err != nil {
			return nil, err
		} else if !reaped {
			return new(identify(&blocker, t.runner.Session)), nil
		}
	}
}
