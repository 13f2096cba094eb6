package shm

import (
	"context"
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/live"
	"github.com/rlfs/rlfs/shm/internal/mutex"
)

const (
	// spinFor is about what it costs to sleep and be woken.
	spinFor = 30 * time.Microsecond
	// watchAfter spares short waits the cost of a pidfd.
	watchAfter = 5 * time.Millisecond
	// blindEvery paces the liveness checks on a process that has no pid here.
	blindEvery = 25 * time.Millisecond
)

// A waiter is one blocked request of this process.
type waiter struct {
	o         *Owner
	cancel    context.CancelCauseFunc
	thread    int32
	fair      bool
	woken     chan struct{}
	listening atomic.Bool
	id        layout.ID // its record, or 0; guarded by t.mu

	// Set when it queues, and read by its own goroutine.
	place    place
	bell     *layout.Owner
	bellSeen uint32
	alone    bool  // no other goroutine here waits on this table
	watch    entry // whose death it has to notice

	unwatch  func()
	deadlock detector
}

func (o *Owner) wait(parent context.Context, r Request) (err error) {
	t := o.t
	if !t.retain() {
		return os.ErrClosed
	}
	defer t.Close()
	ctx, cancel := context.WithCancelCause(parent)
	defer cancel(nil)
	w := &waiter{o: o, thread: r.Thread, fair: r.Fair, cancel: cancel, woken: make(chan struct{}, 1)}
	t.mu.Lock()
	if o.waits == nil {
		o.waits = map[*waiter]struct{}{}
	}
	o.waits[w] = struct{}{}
	t.mu.Unlock()
	defer w.leave()

	var in entry
	if err := o.try(ctx, &r, w, &in); err != errBlocked {
		return err
	}
	if r.Thread == 0 && w.spin() {
		if err := o.try(ctx, &r, w, &in); err != errBlocked {
			return err
		}
	}
	if sleeps := r.hooks().Sleeps; sleeps != nil {
		sleeps()
	}
	defer context.AfterFunc(ctx, w.wake)()
	for {
		if err := w.block(ctx, &in); err != nil {
			return err
		}
		if err := o.try(ctx, &r, w, &in); err != errBlocked {
			return err
		}
	}
}

// spin reports whether a signal came within spinFor.
func (w *waiter) spin() (signalled bool) {
	if !w.alone || runtime.NumCPU() == 1 {
		return false
	}
	var gone error // the next attempt reports it
	defer w.o.t.survive(&gone, shield())
	for start := time.Now(); time.Since(start) < spinFor; mutex.Pause(64) {
		if atomic.LoadUint32(&w.bell.Bell)&^1 != w.bellSeen || len(w.woken) > 0 {
			return true
		}
	}
	return false
}

// block returns nil when the request is worth another attempt.
func (w *waiter) block(ctx context.Context, in *entry) error {
	t := w.o.t
	for limit := watchAfter; ; {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if reaped, err := t.reapIfDead(ctx, forever, in); reaped || err != nil {
			return err
		}
		if w.watch.id != in.id {
			if reaped, err := t.reapIfDead(ctx, forever, &w.watch); reaped || err != nil {
				return err
			}
		}
		again, err := w.detect(ctx)
		if err != nil {
			return err
		}
		if w.watch.owner.Session == t.session.ID {
			limit = forever
		}
		if woken, err := w.sleep(ctx, min(limit, again)); ctx.Err() != nil {
			return context.Cause(ctx)
		} else if woken || err != nil || limit == blindEvery {
			return err
		}
		if limit = blindEvery; w.watchProcess() {
			limit = forever
		}
	}
}

// watchProcess reports whether w will be woken when the owner that it watches may have died.
func (w *waiter) watchProcess() bool {
	owner := &w.watch.owner
	if owner.Session == w.o.t.session.ID {
		return true
	}
	// A mount ends its owners itself, until it dies.
	process, hosted := processOf(owner), owner.Mount != 0 && live.Alive(owner.Session)
	if hosted {
		process = live.Process{PID: owner.Host, NS: owner.PIDNS}
	}
	w.stopWatching()
	if w.unwatch = live.Watch(process, w.wake); w.unwatch == nil {
		return false
	}
	// A mount that died just now may have left its pid to another process.
	return !hosted || live.Alive(owner.Session)
}

func (w *waiter) stopWatching() {
	if w.unwatch != nil {
		w.unwatch()
		w.unwatch = nil
	}
}

// leave removes every trace of the wait.
func (w *waiter) leave() {
	t := w.o.t
	w.stopWatching()
	t.mu.Lock()
	queued := w.id != 0
	if !queued {
		delete(w.o.waits, w)
	}
	t.mu.Unlock()
	if queued {
		t.eventually(promptly, func() {
			delete(w.o.waits, w)
			t.dequeue(w, true)
		})
	}
	w.deadlock.retract()
}
