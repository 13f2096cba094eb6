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
	// batch has the requests of LockAll, of which request is each in turn. Otherwise it is nil.
	batch []Request
	// current is the index of request in batch. After a refusal it is that of the refused one.
	current int
}

// count returns how many requests the operation has.
func (op *operation) count() int { return max(len(op.batch), 1) }

// turnTo makes one of the operation's requests the current one.
func (op *operation) turnTo(i int) {
	if op.batch != nil {
		op.request = op.batch[i]
		op.current = i
	}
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
	op := operation{Owner: o, request: r}
	return op.lock(ctx)
}

// LockWith is Lock with further options, and without the fast path.
func (o *Owner) LockWith(ctx context.Context, r Request, options LockOptions) error {
	if err := r.check(options.Scope); err != nil {
		return err
	}
	op := operation{Owner: o, request: r, options: options}
	err := op.lock(ctx)
	if err == ErrKernelConflict && r.Wait {
		return op.waitForKernelLock(ctx)
	}
	return err
}

// LockAll grants all of some requests in one transaction, or none. They are valid, ask for locks on
// ranges that do not overlap, and agree in Wait and Fair. beforeGrant is as in [LockOptions].
//
// It never sleeps. With Wait, a request also gives way to the waiters that would go before it. If a
// request is refused, LockAll returns its index with an error that matches unix.EAGAIN. After any
// other error the owner may hold some of the ranges.
func (o *Owner) LockAll(ctx context.Context, requests []Request, beforeGrant func(grant func() error) error) (refused int, err error) {
	op := operation{Owner: o, request: requests[0], options: LockOptions{BeforeGrant: beforeGrant}, batch: requests}
	err = op.lock(ctx)
	return op.current, err
}

// errObstructed is LockAll's refusal of requests that may wait. Its cause may be a waiter, or a lock of the dead.
var errObstructed = fmt.Errorf("a range is not free: %w", unix.EAGAIN)

// lock carries out the request in the table.
func (op *operation) lock(ctx context.Context) error {
	if op.request.Type == Unlock {
		return op.transact(ctx, txn.NoTimeout, op.unlock)
	}
	for {
		obstacle, err := op.attempt(ctx, nil)
		if err != nil || obstacle == nil {
			return err
		}
		if op.request.Wait && op.batch != nil {
			return errObstructed
		}
		if op.request.Wait {
			return op.asWaiter(ctx, (*waiter).wait)
		}
		// Nobody removes a dead owner's locks until they are in someone's way.
		reaped, err := op.t.reaper.ReapIfDead(ctx, txn.RequestTimeout, obstacle)
		if err != nil {
			return err
		}
		if !reaped {
			return &Conflict{identify(obstacle, op.t.runner.Session)}
		}
	}
}

// claim returns the request in the form that package rules judges.
func (op *operation) claim() rules.Claim {
	set := rules.OwnerSetOf(&op.record, op.options.Scope)
	set.Also = op.options.also()
	return rules.Claim{Range: op.request.Range, Space: op.space, Write: op.request.Type == Write, Owner: op.recordID(), OwnerSet: set}
}

// transact runs step as one transaction, unless the owner has been closed. It waits for the mutex
// for at most limit.
func (op *operation) transact(ctx context.Context, limit time.Duration, step func() error) error {
	stepErr := os.ErrClosed
	shouldYield := false
	err := op.t.runner.Update(ctx, limit, func() {
		op.changes++
		shouldYield = op.changes%2048 == 0 && op.record.Mount == 0
		if !op.closed.Load() {
			stepErr = op.t.runner.WrapError(step())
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
func (op *operation) unlock() error {
	t := op.t
	claim := op.claim()
	t.plan.Reset()
	if t.ownerCounts.HasRelated(&claim) {
		t.plan.UnlockRelated(&t.queue.View, &claim)
	}
	t.plan.Unlock(&t.queue.View, &claim)
	var err error
	t.countRanges(func() { err = t.plan.Release(t.queue.Store, op.space) })
	if err == nil && t.plan.Relaxes {
		t.queue.Offer(op.space, claim.Range)
	}
	return err
}

// attempt takes the lock, or returns what is in its way. If w is not nil, a request that is blocked
// is queued as that waiter.
//
// BeforeGrant makes system calls, and so cannot run within a transaction. The table is then asked
// twice: once to see whether it is worth calling, and once inside it to take the lock.
func (op *operation) attempt(ctx context.Context, w *waiter) (*store.Entry, error) {
	if op.options.BeforeGrant == nil {
		return op.take(ctx, w)
	}
	obstacle, err := op.findObstacle(ctx, w)
	if err != nil || obstacle != nil {
		return obstacle, err
	}
	obstacle, op.current, err = op.takeWithBeforeGrant(ctx, w)
	return obstacle, err
}

// takeWithBeforeGrant has a value receiver on purpose. The closure makes its copy of the operation
// escape, so that requests without BeforeGrant allocate nothing.
func (op operation) takeWithBeforeGrant(ctx context.Context, w *waiter) (obstacle *store.Entry, current int, err error) {
	err = op.options.BeforeGrant(func() (err error) {
		obstacle, err = op.take(ctx, w)
		if obstacle != nil {
			// The table has changed since it was first asked. This makes BeforeGrant undo its part.
			return unix.EAGAIN
		}
		return err
	})
	if obstacle != nil {
		return obstacle, op.current, nil
	}
	return nil, op.current, err
}

// findObstacle returns what is in the way of any of the requests, or nil. w is as for attempt.
func (op *operation) findObstacle(ctx context.Context, w *waiter) (obstacle *store.Entry, err error) {
	err = op.transactRegistered(ctx, func() (err error) {
		obstacle, err = op.firstObstacle(w)
		return err
	})
	return obstacle, err
}

// take is attempt without BeforeGrant.
func (op *operation) take(ctx context.Context, w *waiter) (obstacle *store.Entry, err error) {
	stamp := rules.Stamp{Label: op.options.label(), Since: now()}
	var accessed uint64 // the transaction of the grant, if accesses are under way
	err = op.transactRegistered(ctx, func() (err error) {
		obstacle, err = op.firstObstacle(w)
		if err != nil || obstacle != nil {
			return err
		}
		if v := &op.t.queue.View; v.HasLocks(layout.Accesses) && op.space == layout.Ranges {
			accessed = v.Header.Begun
		}
		for i := 0; i < op.count() && err == nil; i++ {
			op.turnTo(i)
			claim := op.claim()
			err = op.grant(&claim, stamp, w)
		}
		return err
	})
	for i := 0; accessed != 0 && i < op.count() && err == nil; i++ {
		op.turnTo(i)
		err = op.t.waitForAccesses(&op.request, accessed)
	}
	return obstacle, err
}

// firstObstacle runs within a transaction. It returns a copy of the lock that conflicts with a request,
// or of the waiter that goes first, or nil.
func (op *operation) firstObstacle(w *waiter) (*store.Entry, error) {
	for i := range op.count() {
		op.turnTo(i)
		claim := op.claim()
		if n := op.obstacle(&claim, w); n != 0 {
			obstacle := new(op.t.queue.Entry(n))
			return obstacle, w.keepWaiting(&claim, n)
		}
	}
	return nil, nil
}

// transactRegistered is transact for a step that may grant a lock, and so needs the owner's record.
func (op *operation) transactRegistered(ctx context.Context, step func() error) error {
	limit := txn.RequestTimeout
	if op.request.Wait {
		limit = txn.NoTimeout
	}
	sweepDue := false
	err := op.transact(ctx, limit, func() error {
		if op.recordID() == 0 {
			if err := op.register(); err != nil {
				return err
			}
			sweepDue = op.t.reaper.SweepDue()
		}
		return step()
	})
	if sweepDue {
		op.t.reaper.Sweep(ctx)
	}
	return err
}

// obstacle runs within a transaction. It returns a lock that conflicts with the request, or a waiter
// that goes first, or 0. w is the request's waiter, or nil.
func (op *operation) obstacle(claim *rules.Claim, w *waiter) layout.ID {
	v := &op.t.queue.View
	n := claim.Blocker(v)
	if !op.request.Wait {
		return n
	}
	queued := w.queuedClaim(queue.QueuedClaim{Claim: *claim, Fair: op.request.Fair, Age: queue.Newcomer})
	if n == 0 {
		n = queued.Ahead(v)
	}
	return n
}

// grant runs within a transaction. It gives the owner its range, and ends w's wait unless w is nil.
func (op *operation) grant(claim *rules.Claim, stamp rules.Stamp, w *waiter) error {
	t := op.t
	t.plan.Reset()
	if t.ownerCounts.HasRelated(claim) {
		t.plan.LockRelated(&t.queue.View, claim)
	}
	for _, other := range op.options.Replaces {
		if !other.closed.Load() {
			t.plan.Unlock(&t.queue.View, &rules.Claim{Range: claim.Range, Owner: other.recordID()})
		}
	}
	t.plan.Lock(&t.queue.View, claim, stamp)
	var err error
	t.countRanges(func() { err = t.plan.Grant(t.queue.Store, op.space) })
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
		t.queue.Offer(op.space, claim.Range)
	}
	// The new lock may let the owner's other waits pass where the rest of their line cannot.
	if op.follower != nil {
		t.queue.Detach(op.follower.id)
	}
	if t.ownerCounts.HasSameOwner(claim) {
		t.detachRelatedWaiters(&op.record)
	}
	return nil
}

// Query returns the lowest lock that would block the request, or nil.
func (o *Owner) Query(ctx context.Context, r Request) (*Lock, error) {
	return o.QueryWith(ctx, r, LockOptions{})
}

// QueryWith is Query with further options, of which only those that say who owns a lock matter.
func (o *Owner) QueryWith(ctx context.Context, r Request, options LockOptions) (*Lock, error) {
	op := operation{Owner: o, request: r, options: options}
	return op.query(ctx)
}

// query returns the lowest blocker whose owner is alive.
func (op *operation) query(ctx context.Context) (*Lock, error) {
	if err := op.request.check(op.options.Scope); err != nil {
		return nil, err
	}
	t := op.t
	for {
		var blocker store.Entry
		err := t.runner.View(ctx, txn.RequestTimeout, func(v *store.View) {
			claim := op.claim()
			blocker = claim.Report(v)
		})
		if op.closed.Load() {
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
