package shm

import (
	"time"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/store"
	"github.com/rlfs/rlfs/shm/internal/tree"
)

// Scope says which other owners a request counts as itself. Their locks do not
// conflict with it, and it converts and unlocks them as it does its own. Only
// owners that one process made can be kin.
//
// In every scope but Alone, a request takes over the locks that an owner of
// its Family has abandoned (see [Abandoned]).
type Scope uint8

// The scopes.
const (
	// Alone has no kin.
	Alone Scope = iota
	// ByGroup is one with the owners of its Group.
	ByGroup
	// ByFamily is one with the owners of its Family.
	ByFamily
	// ByBoth is one with the owners of both its Group and its Family, and shares
	// the locks of its Family that Hooks.Inherits accepts.
	ByBoth
)

type relation uint8

const (
	stranger  relation = iota
	twin               // both may hold the same bytes
	inherited          // the lock is shared, and stays its taker's
	abandoned          // the lock passes to the requester
)

// A claim is a request or a waiter, as the table judges it.
type claim struct {
	Range
	space                  space
	write, fair            bool
	scope                  Scope
	loose                  bool // for want of inherits: any lock of the family may be inherited
	owner                  layout.ID
	session, group, family uint64
	age                    uint64 // the transaction that queued it
	inherits               func(pid int, since time.Duration, mark uint32) bool
}

// claimOf returns the claim of a stored waiter or lock.
func claimOf(v *store.View, s *layout.Span) claim {
	owner := v.Owner(s.Owner)
	return claim{
		Range: rangeOf(s), space: spaceOf(s), write: writes(s), fair: s.Flags&layout.Fair != 0,
		scope: Scope(s.Flags >> layout.ScopeShift & 3), loose: s.Flags&layout.Loose != 0,
		owner: s.Owner, session: owner.Session, group: owner.Group, family: owner.Family, age: s.Life.Txn(),
	}
}

func (c *claim) flags() uint8 {
	flags := uint8(c.scope) << layout.ScopeShift
	if c.write {
		flags |= layout.Write
	}
	return flags
}

// relation tells how the claim stands to another owner's lock or waiter.
func (c *claim) relation(v *store.View, s *layout.Span) relation {
	if c.scope == Alone {
		return stranger
	}
	owner := v.Owner(s.Owner)
	if owner.Session != c.session || owner.Mount == 0 {
		return stranger
	}
	family, held := owner.Family == c.family, s.Life.Kind() == layout.KindLock
	switch {
	case family && held && s.Since <= owner.ClosedAt:
		return abandoned
	case c.isOneWith(owner):
		return twin
	case family && held && (c.loose || c.inherits != nil && c.inherits(int(owner.PID), time.Duration(s.Since), s.Mark)):
		return inherited
	}
	return stranger
}

func (c *claim) isOneWith(owner *layout.Owner) bool {
	group, family := owner.Group == c.group, owner.Family == c.family
	return owner.Session == c.session && (group && c.scope == ByGroup || family && c.scope == ByFamily || group && family && c.scope == ByBoth)
}

// countKin keeps the counts by which most requests can skip the search for kin.
func (t *Table) countKin(owner *layout.Owner, by int) {
	if owner.Mount == 0 {
		return
	}
	if t.groups == nil {
		t.groups, t.families = map[uint64]int{}, map[uint64]int{}
	}
	if t.groups[owner.Group] += by; t.groups[owner.Group] == 0 {
		delete(t.groups, owner.Group)
	}
	if t.families[owner.Family] += by; t.families[owner.Family] == 0 {
		delete(t.families, owner.Family)
	}
}

func (t *Table) hasKin(c *claim) bool {
	if c.scope == Alone {
		return false
	}
	itself := 0
	if c.owner != 0 {
		itself = 1
	}
	return t.families[c.family] > itself || c.scope == ByGroup && t.groups[c.group] > itself
}

// each visits the records of other owners in one tree that overlap the claim, until visit returns false.
func (c *claim) each(v *store.View, role int, visit func(layout.ID) bool) bool {
	return tree.Overlaps(v.Recs, v.H.Roots[c.space.tree(role)], c.Start, c.End, c.owner, visit)
}

// blocks reports whether another owner's lock, which overlaps the claim and is
// of a conflicting type, really stands in its way.
func (c *claim) blocks(v *store.View, s *layout.Span) bool {
	return c.relation(v, s) == stranger && (c.write || !c.downgrades(v, s))
}

// downgrades reports whether the claim's owner has a write lock on every byte
// in which s meets the claim. Only a co-owner's lock can be such an s.
func (c *claim) downgrades(v *store.View, s *layout.Span) bool {
	if c.owner == 0 {
		return false
	}
	next, end, covered := max(s.Start, c.Start), min(s.End, c.End), false
	tree.Disjoint(v.Recs, v.Owner(c.owner).Root, next, end, func(n layout.ID) bool {
		own := &v.Recs[n]
		if own.Start > next || !writes(own) {
			return false
		}
		covered, next = own.End >= end, own.End+1
		return !covered
	})
	return covered
}

// blocker returns the lowest lock that conflicts with the claim, or 0.
func (c *claim) blocker(v *store.View) layout.ID {
	var lowest layout.ID
	visit := func(n layout.ID) bool {
		if lowest != 0 && v.Recs[n].Start >= v.Recs[lowest].Start {
			return false
		} else if !c.blocks(v, &v.Recs[n]) {
			return true
		}
		lowest = n
		return false
	}
	c.each(v, layout.RoleWrite, visit)
	if c.write {
		c.each(v, layout.RoleRead, visit)
	}
	return lowest
}

// blockers visits every lock that conflicts with the claim.
func (c *claim) blockers(v *store.View, visit func(layout.ID)) {
	filter := func(n layout.ID) bool {
		if c.blocks(v, &v.Recs[n]) {
			visit(n)
		}
		return true
	}
	c.each(v, layout.RoleWrite, filter)
	if c.write {
		c.each(v, layout.RoleRead, filter)
	}
}

// locks visits the locks of other owners that overlap the claim, whatever their type.
func (c *claim) locks(v *store.View, visit func(layout.ID) bool) bool {
	return c.each(v, layout.RoleWrite, visit) && c.each(v, layout.RoleRead, visit)
}
