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

// An operation is one request of an owner, on its way through the table.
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

// LockWith is Lock with further options, and without the fast path.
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

// lock carries out the request in the table.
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
		// Nobody removes a dead owner's locks until they are in someone's way.
		reaped, err := c.t.reaper.ReapIfDead(ctx, txn.RequestTimeout, obstacle)
		if err != nil {
			return err
		}
		if !reaped {
			return &Conflict{identify(obstacle, c.t.runner.Session)}
		}
	}
}

// claim returns the request in the form that package rules judges.
func (c *operation) claim() rules.Claim {
	set := rules.OwnerSetOf(&c.record, c.options.Scope)
	set.Also = c.options.also()
	return rules.Claim{Range: c.request.Range, Space: c.space, Write: c.request.Type == Write, Owner: c.recordID(), OwnerSet: set}
}

// transact runs step as one transaction, unless the owner has been closed. It waits for the mutex
// for at most limit.
func (c *operation) transact(ctx context.Context, limit time.Duration, step func() error) error {
	stepErr := os.ErrClosed
	shouldYield := false
	err := c.t.runner.Update(ctx, limit, func() {
		c.changes++
		shouldYield = c.changes%2048 == 0 && c.record.Mount == 0
		if !c.closed.Load() {
			stepErr = c.t.runner.WrapError(step())
		}
	})
	if shouldYield {
		// Go preempts a goroutine that has run for 10 ms, as likely as not while it has the table's
		// mutex. One that locks in a tight loop so gives up its processor at a harmless moment.
		runtime.Gosched()
	}
	return cmp.Or(err, stepErr)
}

// unlock runs within a transaction. It takes the range from the owner and from those that count as
// the same, and offers it to the waiters.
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

// attempt takes the lock, or returns what is in its way. If w is not nil, a request that is blocked
// is queued as that waiter.
//
// BeforeGrant makes system calls, and so cannot run within a transaction. The table is then asked
// twice: once to see whether it is worth calling, and once inside it to take the lock.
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

// takeWithBeforeGrant has a value receiver on purpose. The closure makes its copy of the operation
// escape, so that requests without BeforeGrant allocate nothing.
func (c operation) takeWithBeforeGrant(ctx context.Context, w *waiter) (obstacle *store.Entry, err error) {
	err = c.options.BeforeGrant(func() (err error) {
		obstacle, err = c.take(ctx, w)
		if obstacle != nil {
			// The table has changed since it was first asked. This makes BeforeGrant undo its part.
			return unix.EAGAIN
		}
		return err
	})
	if obstacle != nil {
		return obstacle, nil
	}
	return nil, err
}

// take is attempt without BeforeGrant.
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

// ifUnblocked runs free, in the same transaction, if nothing is in the request's way. Otherwise it
// returns a copy of the lock that conflicts, or of the waiter that goes first.
func (c *operation) ifUnblocked(ctx context.Context, w *waiter, free func(rules.Claim) error) (obstacle *store.Entry, err error) {
	err = c.transactRegistered(ctx, func() error {
		claim := c.claim()
		n := c.obstacle(&claim, w)
		if n == 0 {
			return free(claim)
		}
		obstacle = new(c.t.queue.Entry(n))
		return w.keepWaiting(&claim, n)
	})
	return obstacle, err
}

// transactRegistered is transact for a step that may grant a lock, and so needs the owner's record.
func (c *operation) transactRegistered(ctx context.Context, step func() error) error {
	limit := txn.RequestTimeout
	if c.request.Wait {
		limit = txn.NoTimeout
	}
	sweepDue := false
	err := c.transact(ctx, limit, func() error {
		if c.recordID() == 0 {
			if err := c.register(); err != nil {
				return err
			}
			sweepDue = c.t.reaper.SweepDue()
		}
		return step()
	})
	if sweepDue {
		c.t.reaper.Sweep(ctx)
	}
	return err
}

// obstacle runs within a transaction. It returns a lock that conflicts with the request, or a waiter
// that goes first, or 0. w is the request's waiter, or nil.
func (c *operation) obstacle(claim *rules.Claim, w *waiter) layout.ID {
	v := &c.t.queue.View
	n := claim.Blocker(v)
	if !c.request.Wait {
		return n
	}
	queued := w.queuedClaim(queue.QueuedClaim{Claim: *claim, Fair: c.request.Fair, Age: queue.Newcomer})
	if n == 0 {
		n = queued.Ahead(v)
	}
	return n
}

// grant runs within a transaction. It gives the owner its range, and ends w's wait unless w is nil.
func (c *operation) grant(claim *rules.Claim, stamp rules.Stamp, w *waiter) error {
	t := c.t
	t.plan.Reset()
	if t.ownerCounts.HasRelated(claim) {
		t.plan.LockRelated(&t.queue.View, claim)
	}
	for _, other := range c.options.Replaces {
		if !other.closed.Load() {
			t.plan.Unlock(&t.queue.View, &rules.Claim{Range: claim.Range, Owner: other.recordID()})
		}
	}
	t.plan.Lock(&t.queue.View, claim, stamp)
	var err error
	t.countRanges(func() { err = t.plan.Grant(t.queue.Store, c.space) })
	if err != nil {
		return err
	}
	t.load.CountGrant(stamp.Since)
	// An owner that takes a lock is in use again, whatever it has closed before.
	t.queue.Owner(claim.Owner).Flags &^= layout.TakerClosed
	if w != nil {
		w.dequeue(t.queue.Served)
	}
	if t.plan.Relaxes {
		t.queue.Offer(c.space, claim.Range)
	}
	// The new lock may let the owner's other waits pass where the rest of their line cannot.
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

// query returns the lowest blocker whose owner is alive.
func (c *operation) query(ctx context.Context) (*Lock, error) {
	if err := c.request.check(c.options.Scope); err != nil {
		return nil, err
	}
	t := c.t
	for {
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
		reaped, err := t.reaper.ReapIfDead(ctx, txn.RequestTimeout, &blocker)
		if err != nil {
			return nil, err
		}
		if !reaped {
			return new(identify(&blocker, t.runner.Session)), nil
		}
	}
}
