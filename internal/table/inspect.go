package table

import (
	"cmp"
	"context"
	"slices"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/queue"
	"github.com/rlfs/rlfs/internal/table/registry"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// Inspect opens a table for Locks and Check, whoever owns it, without becoming
// one of its users. Make no owners in it. An object that is not a table gives
// an error that matches [ErrForeign].
func Inspect(key Key) (*Table, error) {
	if err := registry.CheckPrefix(key.Prefix); err != nil {
		return nil, err
	}
	member, err := registry.Inspect(key)
	if err != nil {
		return nil, tableError(key, err)
	}
	return newTable(member)
}

// Path returns the name that the file had at its first lock, or "".
func (t *Table) Path() string { return t.runner.Path() }

// Check verifies the table's invariants, after recovery if its last writer died.
func (t *Table) Check(ctx context.Context) error {
	return t.runner.View(ctx, txn.RequestTimeout, rules.Check)
}

// Locks lists the locks, by start, and then the waiters, oldest first. It
// changes nothing and delays nobody.
func (t *Table) Locks() ([]Lock, error) {
	entries, err := txn.Scan(t.runner.Memory)
	if err != nil {
		return nil, t.runner.WrapError(err)
	}
	entries = t.reaper.Living(slices.DeleteFunc(entries, func(e store.Entry) bool { return e.Span.Tag.Kind() == layout.KindFree }))
	slices.SortFunc(entries, func(a, b store.Entry) int {
		if a.Waits() || b.Waits() {
			return cmp.Or(cmp.Compare(a.Span.Tag.Kind(), b.Span.Tag.Kind()), cmp.Compare(a.Span.Tag, b.Span.Tag))
		}
		return cmp.Or(cmp.Compare(a.Span.Start, b.Span.Start), cmp.Compare(a.Span.Owner, b.Span.Owner))
	})
	entries = coalesce(entries)
	locks := make([]Lock, len(entries))
	seen := map[layout.ID]*Lock{}
	for i := range entries {
		e := &entries[i]
		l := &locks[i]
		*l = describe(e, t.runner.Session)
		if other := seen[e.Span.Owner]; other != nil {
			l.PID = other.PID
			l.Exited = other.Exited
			continue
		}
		l.PID, l.Exited = holderOf(&e.Owner, l.PID)
		seen[e.Span.Owner] = l
	}
	if len(locks) > 0 && locks[len(locks)-1].Waiting {
		findBlockers(entries, locks)
	}
	return locks, nil
}

// coalesce joins an owner's neighbouring locks of one type.
func coalesce(sorted []store.Entry) []store.Entry {
	joined := sorted[:0]
	last := map[layout.ID]int{}
	for _, e := range sorted {
		if i, ok := last[e.Span.Owner]; ok && !e.Waits() {
			if s := &joined[i].Span; s.End == e.Span.Start-1 && s.Tree == e.Span.Tree {
				s.End = e.Span.End
				s.Since = min(s.Since, e.Span.Since)
				continue
			}
		}
		last[e.Span.Owner] = len(joined)
		joined = append(joined, e)
	}
	return joined
}

// findBlockers builds a private table from the entries, and asks it the same
// questions that the real one answers. Each waiter is asked about as it is added, behind the older ones.
func findBlockers(entries []store.Entry, locks []Lock) {
	st := store.Private(2 * len(entries))
	owners := map[layout.ID]layout.ID{}
	position := map[layout.ID]int{}
	for i := range entries {
		span := entries[i].Span
		l := &locks[i]
		if owners[span.Owner] == 0 {
			owners[span.Owner] = st.AddOwner(entries[i].Owner)
		}
		span.Owner = owners[span.Owner]
		st.Header.Begun++
		if !l.Waiting {
			position[st.AddLock(span.Space(), &span)] = i
			continue
		}
		role := span.Role()
		span.Flags &^= layout.Notified
		n := st.AddWaiter(span.Space(), &span, span.Owner)
		position[n] = i
		st.SetRole(n, max(role, layout.Waiting))
		turn := queue.QueuedClaimOf(&st.View, n)
		named := map[layout.ID]bool{}
		turn.Blockers(&st.View, func(lock layout.ID) bool {
			if owner := st.Records[lock].Owner; !named[owner] {
				named[owner] = true
				l.Blockers = append(l.Blockers, position[lock])
			}
			return true
		})
		if len(l.Blockers) > 0 || span.Space() == layout.Accesses {
			continue
		}
		if ahead := turn.Ahead(&st.View); ahead != 0 {
			l.Blockers = []int{position[ahead]}
		}
	}
}
