// Package rules has the rules of locking, as plain functions of a view of a table.
//
//   - Two locks conflict if they overlap, one is a write lock, and their owners differ. A request's
//     [Scope] may make several of a mount's owners count as one.
//   - A request replaces what its owner had in its range. It also converts or unlocks what the
//     owners that count as the same have there. Ranges split and merge.
//   - Co-owners conflict like any others, except that turning one's own write lock into a read lock
//     is always allowed.
//
// A [Claim] is what is judged, and a [Plan] is the change that follows from it.
//
// Invariant: nothing here reads a clock, starts a goroutine, takes a mutex or makes a system call.
package rules

import (
	"math"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/tree"
)

// Infinity is the End of a range that has none.
const Infinity = math.MaxInt64

// Range is the bytes from Start to End, both included.
type Range struct{ Start, End int64 }

// Len returns the length as fcntl gives it: 0 for a range that has no end.
func (r Range) Len() int64 {
	if r.End == Infinity {
		return 0
	}
	return r.End - r.Start + 1
}

// Overlaps reports whether two ranges have a byte in common.
func (r Range) Overlaps(other Range) bool { return r.Start <= other.End && other.Start <= r.End }

// Covers reports whether r has every byte of another range.
func (r Range) Covers(other Range) bool { return r.Start <= other.Start && other.End <= r.End }

// Everything is all bytes.
var Everything = Range{0, Infinity}

// RangeOf returns a record's range.
func RangeOf(s *layout.Span) Range { return Range{s.Start, s.End} }

// Claim is a request, a waiter or a lock, as the rules judge it.
type Claim struct {
	Range
	Space layout.Space
	Write bool
	Owner layout.ID // 0 if it has no record yet
	OwnerSet
}

// ClaimOf returns the claim of a stored waiter or lock.
func ClaimOf(v *store.View, s *layout.Span) Claim {
	scope := Scope(s.Flags >> layout.ScopeShift & 3)
	return Claim{RangeOf(s), s.Space(), s.Writes(), s.Owner, OwnerSetOf(v.Owner(s.Owner), scope)}
}

// Flags returns the claim's part of layout.Span.Flags.
func (c *Claim) Flags() uint8 {
	flags := uint8(c.Scope) << layout.ScopeShift
	if c.Write {
		flags |= layout.Write
	}
	return flags
}

// Each visits other owners' records of one role that overlap the claim, by start. It stops, and
// returns false, when visit does.
func (c *Claim) Each(v *store.View, role layout.Role, visit func(layout.ID) bool) bool {
	return tree.Overlaps(v.Records, v.Root(c.Space, role), c.Start, c.End, c.Owner, visit)
}

// Locks is Each for locks of both types.
func (c *Claim) Locks(v *store.View, visit func(layout.ID) bool) bool {
	return c.Each(v, layout.HeldWrite, visit) && c.Each(v, layout.HeldRead, visit)
}

// EachOfConflictingType is Each for the locks whose type conflicts with the claim's.
func (c *Claim) EachOfConflictingType(v *store.View, visit func(layout.ID) bool) bool {
	return c.Each(v, layout.HeldWrite, visit) && (!c.Write || c.Each(v, layout.HeldRead, visit))
}

// Blockers is Each for the locks that conflict with the claim.
func (c *Claim) Blockers(v *store.View, visit func(layout.ID) bool) {
	c.EachOfConflictingType(v, func(n layout.ID) bool { return !c.blockedBy(v, &v.Records[n]) || visit(n) })
}

// Blocker returns the lowest lock that conflicts with the claim, or 0.
func (c *Claim) Blocker(v *store.View) (lowest layout.ID) {
	visit := func(n layout.ID) bool {
		if lowest != 0 && v.Records[n].Start >= v.Records[lowest].Start {
			return false
		}
		if !c.blockedBy(v, &v.Records[n]) {
			return true
		}
		lowest = n
		return false
	}
	c.Each(v, layout.HeldWrite, visit)
	if c.Write {
		c.Each(v, layout.HeldRead, visit)
	}
	return lowest
}

// blockedBy reports whether an opposed lock really stands in the claim's way.
func (c *Claim) blockedBy(v *store.View, s *layout.Span) bool {
	return c.Relation(v, s) == Unrelated && (c.Write || !c.downgrades(v, s))
}

// downgrades reports whether the claim's owner has a write lock on every byte
// in which s meets the claim. Only a co-owner's lock can be such an s.
func (c *Claim) downgrades(v *store.View, s *layout.Span) bool {
	if c.Owner == 0 {
		return false
	}
	next := max(s.Start, c.Start)
	end := min(s.End, c.End)
	covered := false
	tree.Disjoint(v.Records, v.Owner(c.Owner).Root, next, end, func(n layout.ID) bool {
		own := &v.Records[n]
		if own.Start > next || !own.Writes() {
			return false
		}
		covered = own.End >= end
		next = own.End + 1
		return !covered
	})
	return covered
}

// HoldsConflicting reports whether the claim's owner, or one related to it, has a lock that would
// conflict with an unrelated owner's request.
func (c *Claim) HoldsConflicting(v *store.View, r Range, write bool) bool {
	harmless := func(n layout.ID) bool { return !write && !v.Records[n].Writes() }
	if c.Owner != 0 && !tree.Disjoint(v.Records, v.Owner(c.Owner).Root, r.Start, r.End, harmless) {
		return true
	}
	within := *c
	within.Range = r
	return c.Scope != SameOwnerOnly && !within.Locks(v, func(n layout.ID) bool {
		return harmless(n) || c.Relation(v, &v.Records[n]) == Unrelated
	})
}

// Report returns the lowest blocker as fcntl shows it, joined with its neighbours. Its ID is 0 if there is none.
func (c *Claim) Report(v *store.View) (lowest store.Entry) {
	first := c.Blocker(v)
	if first == 0 {
		return lowest
	}
	lowest = joined(v, first)
	if lowest.Span.Writes() || lowest.Span.Start > c.Start || lowest.Span.Start == 0 {
		return lowest
	}
	// Another reader of the first byte may be stored in pieces that reach further
	// back. All block the same first byte, so a crowd of them is not searched through.
	const maxSearched = 64
	at := *c
	seen := 0
	at.End = c.Start
	at.Each(v, layout.HeldRead, func(n layout.ID) bool {
		if e := joined(v, n); e.Span.Start < lowest.Span.Start && c.blockedBy(v, &v.Records[n]) {
			lowest = e
		}
		seen++
		return seen < maxSearched
	})
	return lowest
}

// joined returns a lock together with the neighbours that the kernel would have merged with it.
// They are stored apart if they differ in their epoch, or belong to different owners that count as
// one.
func joined(v *store.View, n layout.ID) store.Entry {
	e := v.Entry(n)
	if e.Owner.Mount == 0 {
		return e
	}
	c := ClaimOf(v, &e.Span)
	s := &e.Span
	widen := func(at int64) bool {
		return !tree.Overlaps(v.Records, v.Header.Roots[s.Tree], at, at, 0, func(n layout.ID) bool {
			other := &v.Records[n]
			if other.Owner != s.Owner && !c.contains(v.Owner(other.Owner)) {
				return true
			}
			s.Start = min(s.Start, other.Start)
			s.End = max(s.End, other.End)
			return false
		})
	}
	// The count bounds the loop even while a writer moves the records.
	for range v.Records {
		widened := false
		if s.Start > 0 {
			widened = widen(s.Start - 1)
		}
		if !widened && s.End != Infinity {
			widened = widen(s.End + 1)
		}
		if !widened {
			break
		}
	}
	return e
}

// Check panics with layout.Damage unless the table is whole, and a write lock overlaps only the
// locks of co-owners and of related owners.
func Check(v *store.View) {
	v.Check()
	for _, space := range []layout.Space{layout.Ranges, layout.Flocks} {
		tree.Overlaps(v.Records, v.Root(space, layout.HeldWrite), 0, Infinity, 0, func(n layout.ID) bool {
			c := ClaimOf(v, &v.Records[n])
			mine := v.Owner(v.Records[n].Owner)
			c.Locks(v, func(other layout.ID) bool {
				theirs := v.Owner(v.Records[other].Owner)
				related := mine.Session == theirs.Session && (mine.LockOwner == theirs.LockOwner || mine.DescriptionID == theirs.DescriptionID)
				if (mine.Mount != 0 || theirs.Mount != 0) && !related { // a mount has no co-owners
					panic(layout.Damage("two unrelated owners hold one write lock"))
				}
				return mine.Mount != 0
			})
			return true
		})
	}
}
