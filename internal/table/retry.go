package table

import (
	"context"

	"github.com/rlfs/rlfs/internal/table/backoff"
	"github.com/rlfs/rlfs/internal/table/fastpath"
)

// RetryIfBusy is for a batch of requests, as for [Owner.LockAll], that is ready to wait. If this
// process uses the table heavily, it asks again and again for a while; package backoff says why.
// Unless it is done, the requests have to queue.
//
// lockAll is the caller's way to LockAll. useSlots says that the fast path may stand in for it.
func (o *Owner) RetryIfBusy(ctx context.Context, requests []Request, useSlots bool, lockAll func() error) (done bool, err error) {
	load := &o.t.load
	if r := &requests[0]; !r.Wait || r.Fair || !load.IsBusy(now()) {
		return false, nil
	}
	retries := backoff.NewRetries(len(requests))
	for {
		// A transaction would move everyone's locks out of the slots, so none is run while those say no.
		outcome := fastpath.Declined
		if useSlots {
			outcome = o.trySlots(requests)
		}
		if outcome == fastpath.Taken {
			return true, nil
		}
		if outcome == fastpath.Declined {
			err := lockAll()
			if err == ErrKernelConflict {
				return false, nil // the kernel has a queue of its own
			}
			if err != errObstructed {
				return true, err
			}
		}
		goesOn := retries.Pause(ctx, load, now())
		if !goesOn {
			return false, nil
		}
	}
}
