package shm

import (
	"context"
	"os"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/store"
	"github.com/rlfs/rlfs/shm/internal/tree"
)

// Query returns the lowest lock that would block the request, or nil.
func (o *Owner) Query(ctx context.Context, r Request) (*Lock, error) {
	if err := r.check(); err != nil {
		return nil, err
	}
	for {
		var in entry
		err := o.t.view(ctx, patience, func(v *store.View) {
			c := o.claim(&r)
			if in.id = c.blocker(v); in.id != 0 {
				in = c.report(v, in.id)
			}
		})
		if o.closed.Load() {
			return nil, os.ErrClosed
		} else if err != nil || in.id == 0 {
			return nil, err
		}
		if reaped, err := o.t.reapIfDead(ctx, patience, &in); err != nil {
			return nil, err
		} else if !reaped {
			lock := in.lock(o.t.session.ID)
			return &lock, nil
		}
	}
}

// report returns the lowest blocker, whole. first is the lowest as stored.
func (c *claim) report(v *store.View, first layout.ID) entry {
	whole := func(n layout.ID) entry {
		e := entryOf(v, n)
		e.span.Start, e.span.End = extent(v, &v.Recs[n])
		return e
	}
	lowest := whole(first)
	if writes(&lowest.span) || lowest.span.Start > c.Start || lowest.span.Start == 0 {
		return lowest
	}
	// Another reader of the first byte may be stored in pieces that reach further
	// back. All block the same first byte, so a crowd of them is not searched through.
	const crowd = 64
	at, seen := *c, 0
	at.End = c.Start
	at.each(v, layout.RoleRead, func(n layout.ID) bool {
		if e := whole(n); e.span.Start < lowest.span.Start && c.blocks(v, &v.Recs[n]) {
			lowest = e
		}
		seen++
		return seen < crowd
	})
	return lowest
}

// extent returns the range that a lock has together with the neighbours from
// which only a stamp or a twin's name sets it apart.
func extent(v *store.View, s *layout.Span) (start, end int64) {
	start, end = s.Start, s.End
	if v.Owner(s.Owner).Mount == 0 {
		return start, end
	}
	c := claimOf(v, s)
	widen := func(at int64) bool {
		return !tree.Overlaps(v.Recs, v.H.Roots[s.Tree], at, at, 0, func(n layout.ID) bool {
			other := &v.Recs[n]
			if other.Owner != s.Owner && !c.isOneWith(v.Owner(other.Owner)) {
				return true
			}
			start, end = min(start, other.Start), max(end, other.End)
			return false
		})
	}
	// The count bounds the loops even while a writer moves the records.
	for range v.Recs {
		if (start <= 0 || !widen(start-1)) && (end == Infinity || !widen(end+1)) {
			break
		}
	}
	return start, end
}

// Held returns the locks that this process's owners hold in a range, in one of the two spaces.
func (t *Table) Held(ctx context.Context, r Range, flock bool) ([]Lock, error) {
	c := claim{Range: r}
	if flock {
		c.space = flockSpace
	}
	var locks []Lock
	err := t.view(ctx, forever, func(v *store.View) {
		locks = locks[:0]
		c.locks(v, func(n layout.ID) bool {
			if e := entryOf(v, n); e.owner.Session == t.session.ID {
				locks = append(locks, e.describe(t.session.ID))
			}
			return true
		})
	})
	return locks, err
}

// Empty reports whether nobody holds a range. In doubt it answers no.
func (t *Table) Empty() bool {
	var empty bool
	err := t.view(context.Background(), 0, func(v *store.View) {
		empty = v.H.Roots[rangeSpace.tree(layout.RoleRead)]|v.H.Roots[rangeSpace.tree(layout.RoleWrite)] == 0
	})
	return err == nil && empty
}
