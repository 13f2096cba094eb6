package shm

import (
	"context"
	"time"

	"github.com/rlfs/rlfs/shm/internal/crash"
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/live"
	"github.com/rlfs/rlfs/shm/internal/store"
	"github.com/rlfs/rlfs/shm/internal/tree"
)

// dead reports whether an entry can be thrown away. When in doubt it is alive.
//
// A library's owner needs both its session and its process. A mount's lock
// needs either: its taker can still write to the file after the mount has died.
// A mount's waiter, though, has failed with the mount.
func (t *Table) dead(e *entry) bool {
	owner := &e.owner
	if owner.Session == t.session.ID {
		return false
	}
	hosted := live.Alive(owner.Session)
	if owner.Mount == 0 && !hosted || owner.Mount != 0 && hosted {
		return !hosted
	} else if owner.Mount != 0 && e.span.Life.Kind() != layout.KindLock {
		return true
	}
	_, dead := processOf(owner).Find()
	return dead
}

// reapIfDead removes what a dead owner left, and reports whether it was dead.
func (t *Table) reapIfDead(ctx context.Context, limit time.Duration, e *entry) (bool, error) {
	if !t.dead(e) {
		return false, nil
	}
	// The copy keeps e, which is on the fast path's stack, from escaping.
	corpse := *e
	return true, t.update(ctx, limit, func() { t.reap(&corpse) })
}

func (t *Table) reap(e *entry) {
	n := e.span.Owner
	// Someone may have been quicker, or an heir may have adopted the owner.
	if t.st.Recs[n].Life != e.owner.Life || t.st.Owner(n).Session != e.owner.Session {
		return
	}
	var waiters []layout.ID
	for _, where := range []space{rangeSpace, flockSpace} {
		for _, role := range []int{layout.RoleWaiting, layout.RoleOffered} {
			tree.Overlaps(t.st.Recs, t.st.H.Roots[where.tree(role)], 0, Infinity, 0, func(w layout.ID) bool {
				if s := &t.st.Recs[w]; s.Owner == n || s.Bell == n {
					waiters = append(waiters, w)
				}
				return true
			})
		}
	}
	for _, w := range waiters {
		t.dropWaiter(w, false)
	}
	crash.Point("reap")
	t.foreign.Add(1)
	// A mount's owner that was judged by a waiter may have locks that live on.
	if e.owner.Mount == 0 || e.span.Life.Kind() == layout.KindLock || t.st.Owner(n).Root == 0 {
		t.dropOwner(n)
		if e.owner.Flags&layout.Internal == 0 {
			t.reaped.Add(1)
		}
	}
	if len(waiters) > 0 {
		t.offer(rangeSpace, everything, 0)
		t.offer(flockSpace, everything, 0)
	}
}

// crowded reports, once each time that their number has doubled, that the
// owners are due for a sweep. Dead owners that block nobody go no other way.
func (t *Table) crowded() bool {
	h := t.st.H
	if h.Owners < max(h.SweepAt, 32) {
		return false
	}
	h.SweepAt = 2 * h.Owners
	return true
}

// owners returns an entry for each owner: one of its locks, or else a blank.
func owners(v *store.View) []entry {
	var all []entry
	for n := range v.H.Top {
		if v.Recs[n].Life.Kind() == layout.KindOwner {
			e := entry{span: layout.Span{Owner: n}, owner: *v.Owner(n)}
			if e.owner.Root != 0 && e.owner.Flags&layout.Internal == 0 {
				e.span.Life = layout.KindLock
			}
			all = append(all, e)
		}
	}
	return all
}

// sweep removes all dead owners.
func (t *Table) sweep(ctx context.Context) {
	var all []entry
	if t.view(ctx, promptly, func(v *store.View) { all = owners(v) }) != nil {
		return
	}
	for i := range all {
		if _, err := t.reapIfDead(ctx, promptly, &all[i]); err != nil {
			return
		}
	}
	_ = t.update(ctx, promptly, func() { t.st.H.SweepAt = 2 * t.st.H.Owners })
}
