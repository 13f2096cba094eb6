package table

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// This file has the wait for a lock that only the kernel knows.

const (
	// recheckEvery is how often a request that stands in the kernel's queue looks at the table. A lock
	// there may have taken the outsider's place, and only a wait in the table can be found to deadlock.
	recheckEvery = time.Second

	// A request that has no place in that queue asks again after a pause, which grows from the one to the other.
	firstPause, longestPause = 200 * time.Microsecond, 10 * time.Millisecond
	// The library's owners of one description ask one at a time. So their pause grows with their
	// number, or a crowd of them would hold up the rest.
	pausePerBlocked = 250 * time.Microsecond
)

// A kernelWait is one run of LockOptions.WaitInKernel, in a goroutine of its own.
type kernelWait struct {
	cancel context.CancelFunc
	done   chan struct{}
	// These are set before done is closed.
	leave func()
	err   error
}

func startKernelWait(ctx context.Context, queue func(context.Context) (func(), error)) *kernelWait {
	k := &kernelWait{done: make(chan struct{})}
	ctx, k.cancel = context.WithCancel(ctx)
	go func() {
		defer close(k.done)
		if queue == nil {
			k.err = errors.ErrUnsupported
			return
		}
		k.leave, k.err = queue(ctx)
	}()
	return k
}

// end gives up the place in the queue, and whatever the kernel has granted and the table has not. It may be repeated.
func (k *kernelWait) end() {
	k.cancel()
	<-k.done
	if k.leave != nil {
		k.leave()
		k.leave = nil
	}
}

// waitForKernelLock waits for a lock that BeforeGrant has refused with ErrKernelConflict.
func (op *operation) waitForKernelLock(ctx context.Context) error {
	return op.asWaiter(ctx, func(w *waiter, ctx context.Context) error {
		since := now()
		if w.options.BeforeSleep != nil {
			w.options.BeforeSleep()
		}
		for pause := firstPause; ; pause = min(2*pause, longestPause) {
			if err := w.queueInKernel(ctx, since, pause+w.crowdPause()); err != ErrKernelConflict {
				return err
			}
		}
	})
}

// crowdPause returns what the other blocked requests add to a pause.
func (w *waiter) crowdPause() time.Duration {
	if w.record.Mount != 0 {
		return 0
	}
	return time.Duration(w.t.load.Blocked.Load()-1) * pausePerBlocked
}

// queueInKernel waits once in the kernel's queue, or else pauses, and then tries the request again.
func (w *waiter) queueInKernel(ctx context.Context, since int64, pause time.Duration) error {
	t := w.t
	kernel := startKernelWait(ctx, w.options.WaitInKernel)
	defer kernel.end()

	again := w.operation
	again.options.BeforeSleep = func() { // it is about to wait in the table instead
		kernel.end()
		t.runner.Eventually(txn.BookkeepingTimeout, func() { w.dequeue(t.queue.Withdraw) })
	}
	for {
		w.listKernelWait(ctx, since)
		var recheck <-chan time.Time
		// No deadlock is found in an anonymous table, and the mount behind it would take this for polling.
		if !t.member.IsAnonymous() {
			recheck = time.After(recheckEvery)
		}
		select {
		case <-kernel.done:
		case <-recheck:
			if err := again.lock(ctx); err != ErrKernelConflict {
				return err
			}
			continue
		}
		if kernel.err != nil {
			select {
			case <-time.After(pause/2 + rand.N(pause)):
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
		return again.lock(ctx)
	}
}

// listKernelWait gives the wait a record, so that listings show it. That record holds nobody back.
func (w *waiter) listKernelWait(ctx context.Context, since int64) {
	// If this fails the wait is still sound, and only missing from listings.
	_ = w.transact(ctx, txn.BookkeepingTimeout, func() (err error) {
		if w.id != 0 {
			return nil
		}
		claim := w.claim()
		span := layout.Span{Start: claim.Start, End: claim.End, Owner: claim.Owner, Flags: claim.Flags(), Since: since}
		w.id, err = w.t.queue.Add(layout.Accesses, &span, &w.t.notifier.Inbox)
		return err
	})
}
