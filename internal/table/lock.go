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
	if validRange && validType && scope <= ByBoth {
		return nil
	}
	return fmt.Errorf("bad request (type %d, bytes %d to %d): %w", r.Type, r.Start, r.End, unix.EINVAL)
}

// A call is an owner's request, on a mount's terms if it has any.
type call struct {
	*Owner
	request Request
	terms   Terms
}

// Locks are stamped with CLOCK_BOOTTIME, which Go can read only by a system call.
// So it is derived from the runtime's clock, and ages are too great by the length of any suspend.
var clockStart, bootAtStart = time.Now(), proc.BootClock()

func now() int64 { return int64(bootAtStart + time.Since(clockStart)) }

// Lock carries out a request. Its errors are a [*Conflict], a [*Deadlock], the
// cause of ctx, os.ErrClosed, or match unix.EINVAL or unix.ENOLCK.
func (o *Owner) Lock(ctx context.Context, r Request) error {
	if err := r.check(Alone); err != nil {
		return err
	} else if o.InSlot(r.Range, r.Type) {
		return nil
	}
	c := call{o, r, Terms{}}
	return c.lock(ctx)
}

// InSlot carries out a request that needs no transaction, and reports whether this was one.
// On a file that was opened through a mount each request needs one, for Host.Sync.
func (o *Owner) InSlot(at Range, typ Type) bool {
	slot, run := layout.Slot{Start: at.Start, End: at.End, Owner: o.rec()}, o.t.run
	if slot.Owner == 0 || o.space != layout.Ranges || o.record.Family != 0 || o.record.Mount != 0 {
		return false
	} else if typ == Unlock {
		return run.Directly(func() bool { return !o.closed.Load() && fastpath.Unlock(&run.Store.View, run.Session, &slot) })
	}
	slot.Since = now()
	if typ == Write {
		slot.Flags = layout.Write
	}
	return run.Directly(func() bool { return !o.closed.Load() && fastpath.Lock(&run.Store.View, run.Session, &slot) })
}

// LockOn is Lock on further terms.
func (o *Owner) LockOn(ctx context.Context, r Request, terms Terms) error {
	if err := r.check(terms.Scope); err != nil {
		return err
	}
	c := call{o, r, terms}
	err := c.lock(ctx)
	if err == ErrOutside && r.Wait {
		return c.waitOutside(ctx)
	}
	return err
}

func (c *call) lock(ctx context.Context) error {
	if c.request.Type == Unlock {
		return c.transact(ctx, txn.Forever, c.unlock)
	}
	for {
		obstacle, err := c.attempt(ctx, nil)
		if err != nil || obstacle == nil {
			return err
		} else if c.request.Wait {
			return c.asWaiter(ctx, (*waiter).wait)
		}
		if reaped, err := c.t.reaper.IfDead(ctx, txn.Patience, obstacle); err != nil {
			return err
		} else if !reaped {
			return &Conflict{identify(obstacle, c.t.run.Session)}
		}
	}
}

func (c *call) claim() rules.Claim {
	kin := rules.KinOf(&c.record, c.terms.Scope)
	kin.Also = c.terms.also()
	return rules.Claim{Range: c.request.Range, Space: c.space, Write: c.request.Type == Write, Owner: c.rec(), Kin: kin}
}

// transact runs a step of the request as one transaction.
func (c *call) transact(ctx context.Context, limit time.Duration, step func() error) error {
	verdict, dense := os.ErrClosed, false
	err := c.t.run.Update(ctx, limit, func() {
		c.changes++
		dense = c.changes%2048 == 0 && c.record.Mount == 0
		if !c.closed.Load() {
			verdict = c.t.run.Fail(step())
		}
	})
	if dense {
		// Go preempts a goroutine that has run for 10 ms, as likely as not while it has the table's mutex.
		runtime.Gosched()
	}
	return cmp.Or(err, verdict)
}

func (c *call) unlock() error {
	t, claim := c.t, c.claim()
	t.plan.Reset()
	if t.census.HasKin(&claim) {
		t.plan.UnlockKin(&t.queue.View, &claim)
	}
	t.plan.Unlock(&t.queue.View, &claim)
	var err error
	t.counted(func() { err = t.plan.Release(t.queue.Store, c.space) })
	if err == nil && t.plan.Relaxes {
		t.queue.Offer(c.space, claim.Range)
	}
	return err
}

// attempt takes the lock, or returns what is in its way. With a waiter, a request that is blocked queues.
func (c *call) attempt(ctx context.Context, w *waiter) (*store.Entry, error) {
	if c.terms.Admit == nil {
		return c.take(ctx, w)
	}
	obstacle, err := c.judged(ctx, w, func(rules.Claim) error { return nil })
	if err != nil || obstacle != nil {
		return obstacle, err
	}
	return c.admitted(ctx, w)
}

// admitted works on a copy of the call, which escapes so that others need not.
func (c call) admitted(ctx context.Context, w *waiter) (obstacle *store.Entry, err error) {
	err = c.terms.Admit(func() (err error) {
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

func (c *call) take(ctx context.Context, w *waiter) (*store.Entry, error) {
	stamp := rules.Stamp{Label: c.terms.label(), Since: now()}
	var accessed uint64 // the transaction of the grant, if accesses are under way
	obstacle, err := c.judged(ctx, w, func(claim rules.Claim) error {
		if v := &c.t.queue.View; v.HasLocks(layout.Accesses) && c.space == layout.Ranges {
			accessed = v.H.Begun
		}
		return c.grant(&claim, stamp, w)
	})
	if accessed != 0 && err == nil {
		err = c.t.drain(&c.request, accessed)
	}
	return obstacle, err
}

// judged runs free, in the same transaction, if nothing is in the request's way.
func (c *call) judged(ctx context.Context, w *waiter, free func(rules.Claim) error) (obstacle *store.Entry, err error) {
	t, limit, crowded := c.t, txn.Patience, false
	if c.request.Wait {
		limit = txn.Forever
	}
	err = c.transact(ctx, limit, func() error {
		if c.rec() == 0 {
			if err := c.register(); err != nil {
				return err
			}
			crowded = t.reaper.Crowded()
		}
		claim := c.claim()
		n := claim.Blocker(&t.queue.View)
		if c.request.Wait {
			turn := w.turn(queue.Turn{Claim: claim, Fair: c.request.Fair, Age: queue.Newcomer})
			if n == 0 {
				n = turn.Ahead(&t.queue.View)
			}
		}
		if n == 0 {
			return free(claim)
		}
		obstacle = new(t.queue.Entry(n))
		return w.stay(&claim, n)
	})
	if crowded {
		t.reaper.Sweep(ctx)
	}
	return obstacle, err
}

func (c *call) grant(claim *rules.Claim, stamp rules.Stamp, w *waiter) error {
	t := c.t
	t.plan.Reset()
	if t.census.HasKin(claim) {
		t.plan.LockKin(&t.queue.View, claim)
	}
	t.plan.Lock(&t.queue.View, claim, stamp)
	var err error
	t.counted(func() { err = t.plan.Grant(t.queue.Store, c.space) })
	if err != nil {
		return err
	}
	t.queue.Owner(claim.Owner).Flags &^= layout.Left
	if w != nil {
		w.dequeue(t.queue.Served)
	}
	if t.plan.Relaxes {
		t.queue.Offer(c.space, claim.Range)
	}
	if c.follower != nil {
		t.queue.Untie(c.follower.id)
	}
	if t.census.HasTwins(claim) {
		t.untieKin(&c.record)
	}
	return nil
}

// Query returns the lowest lock that would block the request, or nil.
func (o *Owner) Query(ctx context.Context, r Request) (*Lock, error) {
	return o.QueryWith(ctx, r, Terms{})
}

// QueryWith is Query with further options, of which only those that say who owns a lock matter.
func (o *Owner) QueryWith(ctx context.Context, r Request, terms Terms) (*Lock, error) {
	c := call{o, r, terms}
	return c.query(ctx)
}

func (c *call) query(ctx context.Context) (*Lock, error) {
	if err := c.request.check(c.terms.Scope); err != nil {
		return nil, err
	}
	for t := c.t; ; {
		var blocker store.Entry
		err := t.run.Look(ctx, txn.Patience, func(v *store.View) {
			claim := c.claim()
			blocker = claim.Report(v)
		})
		if c.closed.Load() {
			return nil, os.ErrClosed
		} else if err != nil || blocker.ID == 0 {
			return nil, err
		}
		if reaped, err := t.reaper.IfDead(ctx, txn.Patience, &blocker); err != nil {
			return nil, err
		} else if !reaped {
			return new(identify(&blocker, t.run.Session)), nil
		}
	}
}
