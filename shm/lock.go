package shm

import (
	"context"
	"fmt"
	"math"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/store"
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
	Scope  Scope
	// Thread is the thread that asks. With 0, the whole process waits and holds.
	Thread int32
	Hooks  *Hooks
}

// Hooks let a mount take part in a request. Any of them may be nil.
type Hooks struct {
	// Mark returns a number, other than 0, to store with a lock granted now.
	Mark func() uint32
	// Inherits decides whether the requester shares a lock that process pid of
	// its Family took at that time on CLOCK_BOOTTIME. It runs inside the table's mutex.
	Inherits func(pid int, since time.Duration, mark uint32) bool
	// Admit runs when the table would grant the request. It either refuses with
	// an error of its own, or calls grant and returns that result.
	Admit func(grant func() error) error
	// Sleeps runs before the request first sleeps.
	Sleeps func()
}

var noHooks Hooks

func (r *Request) hooks() *Hooks {
	if r.Hooks == nil {
		return &noHooks
	}
	return r.Hooks
}

func (r *Request) check() error {
	if r.Start < 0 || r.End < r.Start || r.Type != Read && r.Type != Write && r.Type != Unlock || r.Scope > ByBoth {
		return fmt.Errorf("bad request (type %d, bytes %d to %d): %w", r.Type, r.Start, r.End, unix.EINVAL)
	}
	return nil
}

func (r *Request) stamp() stamp {
	if r.Hooks != nil && r.Hooks.Mark != nil {
		mark := r.Hooks.Mark()
		return stamp{exactClock(), r.Thread, mark}
	}
	return stamp{roughClock(), r.Thread, 0}
}

func (o *Owner) claim(r *Request) claim {
	return claim{
		Range: r.Range, space: o.space, write: r.Type == Write, fair: r.Fair, scope: r.Scope,
		owner: o.rec(), session: o.record.Session, group: o.record.Group, family: o.record.Family,
		age: math.MaxUint64, inherits: r.hooks().Inherits,
	}
}

// Lock carries out a request. Its errors are a [*Conflict], a [*Deadlock], the
// cause of ctx, os.ErrClosed, or match unix.EINVAL or unix.ENOLCK.
func (o *Owner) Lock(ctx context.Context, r Request) error {
	if err := r.check(); err != nil {
		return err
	}
	for {
		var in entry
		switch err := o.try(ctx, &r, nil, &in); {
		case err != errBlocked:
			return err
		case r.Wait:
			return o.wait(ctx, r)
		}
		if reaped, err := o.t.reapIfDead(ctx, patience, &in); err != nil {
			return err
		} else if !reaped {
			return &Conflict{in.lock(o.t.session.ID)}
		}
	}
}

// errBlocked stays within the package: try has filled in what is in the way.
var errBlocked = fmt.Errorf("blocked: %w", unix.EAGAIN)

// try makes one attempt. With a waiter, a blocked request joins the queue.
func (o *Owner) try(ctx context.Context, r *Request, w *waiter, in *entry) error {
	if r.Hooks == nil || r.Hooks.Admit == nil || r.Type == Unlock {
		return o.step(ctx, r, w, in, true)
	}
	if err := o.step(ctx, r, w, in, false); err != nil {
		return err
	}
	// The copies escape, so that the originals need not.
	request, obstacle := *r, entry{}
	err := r.Hooks.Admit(func() error { return o.step(ctx, &request, w, &obstacle, true) })
	*in = obstacle
	return err
}

// step judges the request, and if take is true also grants it.
func (o *Owner) step(ctx context.Context, r *Request, w *waiter, in *entry, take bool) error {
	t := o.t
	limit, now := forever, stamp{}
	if r.Type != Unlock {
		if now = r.stamp(); !r.Wait {
			limit = patience
		}
	}
	var verdict error
	var grantedAt uint64 // if accesses are under way
	var crowded bool
	err := t.update(ctx, limit, func() {
		if o.closed.Load() {
			verdict = os.ErrClosed
			return
		}
		if r.Type != Unlock && o.rec() == 0 {
			if verdict = o.register(); verdict != nil {
				return
			}
			crowded = t.crowded()
		}
		c := o.claim(r)
		if r.Type == Unlock {
			verdict = t.set(&c, true, now)
		} else if verdict = t.decide(&c, r, w, in, now); verdict == nil && take {
			if verdict = t.grant(&c, w, now); verdict == nil && t.accessed(&c) {
				grantedAt = t.st.H.Begun
			}
		}
	})
	if crowded {
		t.sweep(ctx)
	}
	if grantedAt != 0 && err == nil {
		return t.drain(r, grantedAt)
	} else if err != nil {
		return err
	}
	return verdict
}

func (t *Table) decide(c *claim, r *Request, w *waiter, in *entry, now stamp) error {
	v := &t.st.View
	if w != nil && w.id != 0 {
		t.collectSignal(w.id)
		c.age, c.fair = v.Recs[w.id].Life.Txn(), v.Recs[w.id].Flags&layout.Fair != 0
	}
	n := c.blocker(v)
	if n == 0 && r.Wait {
		n = c.ahead(v)
	}
	if n == 0 {
		return nil
	}
	*in = entryOf(v, n)
	if w != nil {
		if err := t.enqueue(c, r, w, in, now); err != nil {
			return err
		}
	}
	return errBlocked
}

func (t *Table) grant(c *claim, w *waiter, now stamp) error {
	if err := t.set(c, false, now); err != nil {
		return err
	}
	if c.scope != Alone {
		t.st.Owner(c.owner).Flags &^= layout.Left
	}
	if w != nil {
		// Whoever the offer held back is now held back by the lock.
		t.dequeue(w, false)
	}
	return nil
}

func entryOf(v *store.View, n layout.ID) entry {
	return entry{n, v.Recs[n], *v.Owner(v.Recs[n].Owner)}
}
