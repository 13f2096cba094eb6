package table

import (
	"cmp"
	"context"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// LockAll grants all of some requests in one transaction, or none. They are valid, ask for locks on
// ranges that do not overlap, and agree in Wait and Fair. beforeGrant is as in [LockOptions].
//
// It never sleeps. With Wait, a request also gives way to the waiters that would go before it. If a
// request is refused, LockAll returns its index with an error that matches unix.EAGAIN. After any
// other error the owner may hold some of the ranges.
func (o *Owner) LockAll(ctx context.Context, requests []Request, beforeGrant func(grant func() error) error) (refused int, err error) {
	b := batch{operation: operation{Owner: o, request: requests[0]}, requests: requests}
	for {
		err := b.attempt(ctx, beforeGrant)
		if err != errObstructed || b.request.Wait {
			return b.refused, err
		}
		reaped, err := o.t.reaper.ReapIfDead(ctx, txn.RequestTimeout, &b.blocker)
		if err != nil {
			return 0, err
		}
		if !reaped {
			return b.refused, &Conflict{identify(&b.blocker, o.t.runner.Session)}
		}
	}
}

// errObstructed is a refusal whose cause may be a waiter, or a lock of the dead.
var errObstructed = fmt.Errorf("a range is not free: %w", unix.EAGAIN)

// A batch is one call of LockAll. Its operation stands for each request in turn.
type batch struct {
	operation
	requests []Request
	// These describe the latest errObstructed.
	refused int
	blocker store.Entry
}

// attempt is operation.attempt for all the requests.
func (b *batch) attempt(ctx context.Context, beforeGrant func(grant func() error) error) error {
	if beforeGrant == nil {
		return b.take(ctx)
	}
	if err := b.ifUnblocked(ctx, func() error { return nil }); err != nil {
		return err
	}
	return beforeGrant(func() error { return b.take(ctx) })
}

// ifUnblocked runs free, in the same transaction, if nothing is in the way of any request.
// Otherwise it returns errObstructed.
func (b *batch) ifUnblocked(ctx context.Context, free func() error) error {
	var obstructed error
	err := b.transactRegistered(ctx, func() error {
		for i := range b.requests {
			b.request = b.requests[i]
			claim := b.claim()
			if n := b.obstacle(&claim, nil); n != 0 {
				b.refused = i
				b.blocker = b.t.queue.Entry(n)
				obstructed = errObstructed
				return nil
			}
		}
		return free()
	})
	return cmp.Or(err, obstructed)
}

// take grants every request, unless one has an obstacle.
func (b *batch) take(ctx context.Context) error {
	stamp := rules.Stamp{Since: now()}
	var accessed uint64 // the transaction of the grant, if accesses are under way
	err := b.ifUnblocked(ctx, func() error {
		if v := &b.t.queue.View; v.HasLocks(layout.Accesses) {
			accessed = v.Header.Begun
		}
		for _, b.request = range b.requests {
			claim := b.claim()
			if err := b.grant(&claim, stamp, nil); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil || accessed == 0 {
		return err
	}
	for i := range b.requests {
		if err := b.t.waitForAccesses(&b.requests[i], accessed); err != nil {
			return err
		}
	}
	return nil
}
