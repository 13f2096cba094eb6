package rllock

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table"
)

const (
	// roundsHoldingNothing is how many waits an acquisition makes before it holds any range during one.
	roundsHoldingNothing = 2
	// It may then hold them for twice as long as it has waited, within these bounds. The upper one
	// doubles each time, so that the limit outlasts the neighbours' holds in the end.
	leastHoldLimit, firstHoldCeiling = 10 * time.Millisecond, time.Second
)

// An acquisition gets a Guard its ranges when the fast path could not.
//
// It asks for all of them at once. If one is refused, it waits for that one while it holds nothing,
// and asks for all again. Among busy neighbours that might never succeed. So after a few rounds it
// takes the ranges in ascending order, in which two acquisitions cannot deadlock. Other programs
// need not keep to that order, and so it gives everything back after a time limit.
type acquisition struct {
	locker
	requests []table.Request // as from requestsFor
	awaited  int             // the request that was last refused or waited for
}

// run returns the Guard. If it fails, nothing is held.
func (a *acquisition) run(ctx context.Context, f *File) (Guard, error) {
	checkout, err := a.begin(ctx, f)
	if err != nil {
		return Guard{}, explainWait(ctx, err, func(context.Context) (*table.Lock, error) { return nil, nil })
	}
	err = a.lock(ctx)
	if err == nil {
		return Guard{a.membership, checkout}, nil
	}
	err = explainWait(ctx, err, func(briefly context.Context) (*table.Lock, error) { return a.query(briefly, a.requests[a.awaited]) })
	_ = a.endCheckout(checkout) // the request's own error says more
	return Guard{}, err
}

// begin gives the acquisition an owner.
func (a *acquisition) begin(ctx context.Context, f *File) (checkout table.Checkout, err error) {
	if err := checkContext(ctx); err != nil {
		return checkout, err
	}
	if a.membership, err = f.join(ctx, table.OpenFile); err != nil {
		return checkout, err
	}
	checkout, err = a.guardPool().Get()
	a.owner = checkout.Owner
	return checkout, err
}

// lock takes all the ranges. If it fails, it may hold some.
func (a *acquisition) lock(ctx context.Context) error {
	if done, err := a.retryIfBusy(ctx, a.requests); done {
		return err
	}
	if len(a.requests) == 1 {
		return a.set(ctx, a.requests[0])
	}
	began := time.Now()
	ceiling := firstHoldCeiling
	refused, err := a.tryAll(ctx)
	for round := 1; refused; round++ {
		if err := a.waitAlone(ctx, a.awaited); err != nil {
			return err
		}
		refused, err = a.tryAll(ctx)
		if refused && round >= roundsHoldingNothing {
			limit := min(max(2*time.Since(began), leastHoldLimit), ceiling)
			refused, err = a.lockInOrder(ctx, limit)
			ceiling *= 2
		}
	}
	return err
}

// tryAll asks for all the ranges at once. refused says that it has to wait for one of them.
func (a *acquisition) tryAll(ctx context.Context) (refused bool, err error) {
	a.awaited, err = a.setAll(ctx, a.requests)
	return a.requests[0].Wait && errors.Is(err, unix.EAGAIN), err
}

// waitAlone gives up whatever is held, and then waits for one request.
func (a *acquisition) waitAlone(ctx context.Context, request int) error {
	if err := a.unlockAll(); err != nil {
		return err
	}
	a.awaited = request
	return a.set(ctx, a.requests[request])
}

// lockInOrder starts again, and waits for each range in turn. It times out once it has held the
// first for longer than limit.
func (a *acquisition) lockInOrder(ctx context.Context, limit time.Duration) (timedOut bool, err error) {
	if err := a.waitAlone(ctx, 0); err != nil {
		return false, err
	}
	limited, cancel := context.WithTimeoutCause(ctx, limit, errHeldTooLong)
	defer cancel()
	for a.awaited+1 < len(a.requests) && err == nil {
		a.awaited++
		next := a.requests[a.awaited]
		// It has had its turn in the queue. To let others go first now could close a cycle through them.
		next.Fair = false
		err = a.set(limited, next)
	}
	return errors.Is(err, errHeldTooLong), err
}

var errHeldTooLong = errors.New("an acquisition has held some of its ranges for too long")
