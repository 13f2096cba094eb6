package shm

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/live"
	"github.com/rlfs/rlfs/shm/internal/segment"
	"github.com/rlfs/rlfs/shm/internal/store"
	"github.com/rlfs/rlfs/shm/internal/tree"
)

// Inspect opens a table for Locks and Check, whoever owns it, without becoming
// one of its users. Make no owners in it. An object that is not a table gives
// an error that matches [ErrForeign].
func Inspect(key Key) (*Table, error) {
	t, err := newTable(key)
	if err != nil {
		return nil, err
	}
	gate, err := segment.Open(context.Background(), t.name, segment.Access{Anyone: true}, 0)
	if err == unix.ENOENT {
		return nil, ErrNoTable
	} else if err != nil {
		return nil, t.fail(err)
	}
	defer gate.Leave()
	if err := t.vet(gate); err != nil {
		gate.Unmap()
		return nil, err
	}
	return t, nil
}

func (t *Table) vet(gate *segment.Gate) (err error) {
	defer t.survive(&err, shield())
	if err := t.adopt(gate); err != nil {
		return t.fail(err)
	}
	return nil
}

// Path returns the name that the file had at its first lock, or "".
func (t *Table) Path() (path string) {
	var gone error
	defer t.survive(&gone, shield())
	return string(t.st.H.Path[:t.st.H.PathLen])
}

// scan copies the locks and waiters without the mutex, so that it never delays
// anyone. It follows no tree, so a table that is changing, or whose writer is
// stopped or dead, still reads well: at worst a lock in mid-change is missed.
func (t *Table) scan() (entries []entry, err error) {
	defer t.survive(&err, shield())
	for range 3 {
		v := store.ViewOf(t.seg)
		before := atomic.LoadUint64(&v.H.Committed)
		entries = entries[:0]
		for n := range min(v.H.Top, layout.ID(len(v.Recs))) {
			s := v.Recs[n]
			if s.Life.Kind() < layout.KindLock || !v.Live(s.Life) || spaceOf(&s) > flockSpace || s.Start < 0 || s.End < s.Start || int(s.Owner) >= len(v.Recs) {
				continue
			}
			if owner := v.Recs[s.Owner]; owner.Life.Kind() == layout.KindOwner && v.Recs[n].Life == s.Life {
				entries = append(entries, entry{n, s, *layout.AsOwner(&owner)})
			}
		}
		if atomic.LoadUint64(&v.H.Committed) == before {
			break
		}
	}
	return entries, t.sound()
}

// living returns scan's entries less those of dead owners.
func (t *Table) living() ([]entry, error) {
	entries, err := t.scan()
	type judged struct {
		owner layout.ID
		kind  layout.Life
	}
	verdicts := map[judged]bool{}
	return slices.DeleteFunc(entries, func(e entry) bool {
		key := judged{e.span.Owner, e.span.Life.Kind()}
		dead, known := verdicts[key]
		if !known {
			dead = t.dead(&e)
			verdicts[key] = dead
		}
		return dead
	}), err
}

// Locks lists the locks, by start, and then the waiters, oldest first. It
// changes nothing and delays nobody.
func (t *Table) Locks() ([]Lock, error) {
	entries, err := t.living()
	if err != nil {
		return nil, err
	}
	slices.SortFunc(entries, func(a, b entry) int {
		if kind := a.span.Life.Kind(); kind != b.span.Life.Kind() || kind == layout.KindWaiter {
			return cmp.Or(cmp.Compare(kind, b.span.Life.Kind()), cmp.Compare(a.span.Life, b.span.Life))
		}
		return cmp.Or(cmp.Compare(a.span.Start, b.span.Start), cmp.Compare(a.span.Owner, b.span.Owner))
	})
	entries = coalesce(entries)
	locks := make([]Lock, len(entries))
	seen := map[layout.ID]*Lock{}
	for i := range entries {
		e, l := &entries[i], &locks[i]
		*l = e.describe(t.session.ID)
		if other := seen[e.span.Owner]; other != nil {
			l.PID, l.Exited = other.PID, other.Exited
			continue
		}
		pid, dead := processOf(&e.owner).Find()
		l.PID, l.Exited = cmp.Or(pid, l.PID), dead
		seen[e.span.Owner] = l
	}
	findBlockers(entries, locks)
	return locks, nil
}

// coalesce joins an owner's neighbouring locks that differ only in their stamps.
func coalesce(sorted []entry) []entry {
	joined := sorted[:0]
	last := map[layout.ID]int{}
	for _, e := range sorted {
		if i, ok := last[e.span.Owner]; ok && e.span.Life.Kind() == layout.KindLock {
			if s := &joined[i].span; s.End == e.span.Start-1 && s.Tree == e.span.Tree {
				s.End, s.Since = e.span.End, min(s.Since, e.span.Since)
				continue
			}
		}
		last[e.span.Owner] = len(joined)
		joined = append(joined, e)
	}
	return joined
}

// findBlockers builds a private table from the entries, and asks it the same
// questions that the real one answers.
func findBlockers(entries []entry, locks []Lock) {
	if len(locks) == 0 || !locks[len(locks)-1].Waiting {
		return
	}
	v := &store.View{H: &layout.Header{}, Recs: make([]layout.Span, len(entries)+1)}
	ids := map[layout.ID]layout.ID{}
	for i, e := range entries {
		if ids[e.span.Owner] == 0 {
			ids[e.span.Owner] = layout.ID(len(v.Recs))
			v.Recs = append(v.Recs, layout.Span{Life: layout.KindOwner})
			e.owner.Root = 0
			*v.Owner(ids[e.span.Owner]) = e.owner
		}
		n := layout.ID(i + 1)
		e.span.Owner = ids[e.span.Owner]
		v.Recs[n] = e.span
		tree.Insert(v.Recs, &v.H.Roots[e.span.Tree], tree.Intervals, n)
		if !locks[i].Waiting {
			tree.Insert(v.Recs, &v.Owner(e.span.Owner).Root, tree.Owned, n)
		}
	}
	for i := range locks {
		if l := &locks[i]; l.Waiting {
			c, named := claimOf(v, &v.Recs[i+1]), map[layout.ID]bool{}
			c.blockers(v, func(n layout.ID) {
				if owner := v.Recs[n].Owner; !named[owner] {
					named[owner] = true
					l.Blockers = append(l.Blockers, int(n-1))
				}
			})
			if len(l.Blockers) > 0 {
				continue
			} else if n := c.ahead(v); n != 0 {
				l.Blockers = []int{int(n - 1)}
			}
		}
	}
}

// Check verifies the table's invariants, after recovery if its last writer died.
func (t *Table) Check(ctx context.Context) error { return t.view(ctx, patience, t.checkAll) }

func (t *Table) checkAll(v *store.View) {
	v.Check()
	// Only co-owners and kin may overlap a write lock, and a mount has no co-owners.
	for _, where := range []space{rangeSpace, flockSpace} {
		tree.Overlaps(v.Recs, v.H.Roots[where.tree(layout.RoleWrite)], 0, Infinity, 0, func(n layout.ID) bool {
			c, mine := claimOf(v, &v.Recs[n]), v.Owner(v.Recs[n].Owner)
			c.locks(v, func(other layout.ID) bool {
				theirs := v.Owner(v.Recs[other].Owner)
				if (mine.Mount != 0 || theirs.Mount != 0) && (mine.Session != theirs.Session || mine.Group != theirs.Group && mine.Family != theirs.Family) {
					panic(layout.Damage("two unrelated owners hold one write lock"))
				}
				return mine.Mount != 0
			})
			return true
		})
	}
}

// InUse reports whether any process has joined the table of that key, even if it has been deleted since.
func InUse(key Key) bool {
	_, err := live.Own()
	return err != nil || live.Anchored(key.String())
}
