package reap

import (
	"context"
	"time"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// offerLasts is how long an offer holds others back if its process cannot be
// seen to be stopped: one that is frozen, or in another pid namespace.
const offerLasts = 500 * time.Millisecond

// Offers remembers since when waiters have been seen with an offer. Its zero value is ready.
type Offers struct{ seen map[layout.Tag]time.Time }

// SkipIdleWaiters lets everyone pass those of some obstacles that are waiters of a stopped process,
// or have left an offer unused for too long. A wrong verdict costs a waiter its turn, and nothing
// else.
func (r *Reaper) SkipIdleWaiters(ctx context.Context, offers *Offers, obstacles ...store.Entry) {
	before := offers.seen
	offers.seen = nil
	for i := range obstacles {
		e := &obstacles[i]
		if !e.Waits() || e.Owner.Session == r.Session {
			continue
		}
		since, known := before[e.Span.Tag]
		if !known || e.Span.Role() == layout.Waiting {
			since = time.Now()
		}
		if offers.seen == nil {
			offers.seen = map[layout.Tag]time.Time{}
		}
		offers.seen[e.Span.Tag] = since
		if time.Since(since) > offerLasts || IsStopped(&e.Owner) {
			_ = r.Runner.Update(ctx, txn.BookkeepingTimeout, func() {
				if q := r.Queue; q.Records[e.ID].Tag == e.Span.Tag {
					q.MarkStalled(q.Waiter(e.ID).Inbox)
				}
			})
		}
	}
}

// SkipIfStopped lets everyone pass the waiters of an inbox, if its process is stopped.
func (r *Reaper) SkipIfStopped(inbox layout.ID) {
	var owner layout.Owner
	ctx := context.Background()
	err := r.Runner.View(ctx, txn.BookkeepingTimeout, func(v *store.View) {
		owner = layout.Owner{}
		if v.Records[inbox].Tag.Is(layout.KindOwner) {
			owner = *v.Owner(inbox)
		}
	})
	if err == nil && owner.Flags == layout.Internal && IsStopped(&owner) {
		_ = r.Runner.Update(ctx, txn.BookkeepingTimeout, func() {
			if r.Queue.Records[inbox].Tag == owner.Tag {
				r.Queue.MarkStalled(inbox)
			}
		})
	}
}
