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
type Offers struct{ seen map[layout.Life]time.Time }

// PassIdle lets everyone pass those of some waiters of other sessions that do not act.
// A wrong verdict costs a waiter its turn, and nothing else.
func (r *Reaper) PassIdle(ctx context.Context, offers *Offers, obstacles ...store.Entry) {
	before := offers.seen
	offers.seen = nil
	for i := range obstacles {
		e := &obstacles[i]
		if !e.Waits() || e.Owner.Session == r.Session {
			continue
		}
		since, known := before[e.Span.Life]
		if !known || e.Span.Role() == layout.Waiting {
			since = time.Now()
		}
		if offers.seen == nil {
			offers.seen = map[layout.Life]time.Time{}
		}
		offers.seen[e.Span.Life] = since
		if time.Since(since) > offerLasts || Stopped(&e.Owner) {
			_ = r.Run.Update(ctx, txn.Promptly, func() {
				if q := r.Queue; q.Recs[e.ID].Life == e.Span.Life {
					q.Stall(q.Waiter(e.ID).Inbox)
				}
			})
		}
	}
}

// PassIfStopped lets everyone pass the waiters of an inbox, if its process is stopped.
func (r *Reaper) PassIfStopped(inbox layout.ID) {
	var owner layout.Owner
	ctx := context.Background()
	err := r.Run.Look(ctx, txn.Promptly, func(v *store.View) {
		owner = layout.Owner{}
		if v.Recs[inbox].Life.Is(layout.KindOwner) {
			owner = *v.Owner(inbox)
		}
	})
	if err == nil && owner.Flags == layout.Internal && Stopped(&owner) {
		_ = r.Run.Update(ctx, txn.Promptly, func() {
			if r.Queue.Recs[inbox].Life == owner.Life {
				r.Queue.Stall(inbox)
			}
		})
	}
}
