package rules

import (
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/store"
)

// Scope says which other owners a request counts as itself: its kin. Their
// locks do not conflict with it, and it converts and unlocks them as it does its own.
type Scope uint8

// The scopes. In all but Alone, a request also takes over the locks that an owner of its family has abandoned.
const (
	Alone    Scope = 0 // no kin
	ByGroup  Scope = 1 // the owners of its group
	ByFamily Scope = 2 // the owners of its family
	ByBoth   Scope = 3 // the owners that are of both
)

// Kin says which other owners a claim counts as itself. Only a mount's owners of one session can be kin.
type Kin struct {
	Scope                  Scope
	Session, Group, Family uint64
	// Also, if set, makes twins of further locks of the family.
	Also func(owner *layout.Owner, lock *layout.Span) bool
}

// KinOf returns the kin of an owner in a scope.
func KinOf(owner *layout.Owner, scope Scope) Kin {
	return Kin{Scope: scope, Session: owner.Session, Group: owner.Group, Family: owner.Family}
}

// Relation is how a claim stands to another owner's lock or waiter.
type Relation uint8

// The relations.
const (
	Stranger Relation = iota
	Twin              // both may hold the same bytes
	Heir              // the lock is abandoned, and passes to the claim
)

// Abandoned reports whether a lock is open to its owner's family.
func Abandoned(owner *layout.Owner, lock *layout.Span) bool { return lock.Epoch != owner.Epoch }

// Relation judges another owner's lock or waiter.
func (k *Kin) Relation(v *store.View, s *layout.Span) Relation {
	if k.Scope == Alone {
		return Stranger
	}
	owner := v.Owner(s.Owner)
	if owner.Session != k.Session || owner.Mount == 0 {
		return Stranger
	}
	familyLock := owner.Family == k.Family && s.Life.Kind() == layout.KindLock
	switch {
	case familyLock && Abandoned(owner, s):
		return Heir
	case k.isOneWith(owner) || familyLock && k.Also != nil && k.Also(owner, s):
		return Twin
	}
	return Stranger
}

func (k *Kin) isOneWith(owner *layout.Owner) bool {
	group, family := owner.Group == k.Group, owner.Family == k.Family
	return owner.Session == k.Session &&
		(group && k.Scope == ByGroup || family && k.Scope == ByFamily || group && family && k.Scope == ByBoth)
}

// succeeds reports whether a twin's process has left locks that would end together with the claim's. The claim
// takes them over, or each flock(1) on one descriptor would add another.
func (k *Kin) succeeds(twin *layout.Owner) bool {
	sameLife := twin.Family == k.Family && (twin.Group == k.Group || k.Scope == ByFamily)
	return sameLife && twin.Flags&layout.Left != 0
}

// Census counts one session's owners, so that most requests can skip the search for kin.
type Census map[tally]int

type tally struct {
	scope         Scope
	group, family uint64
}

func tallyOf(scope Scope, group, family uint64) tally {
	switch scope {
	case ByGroup:
		family = 0
	case ByFamily:
		group = 0
	}
	return tally{scope, group, family}
}

// Count adds an owner, or with -1 removes it.
func (c Census) Count(owner *layout.Owner, by int) {
	for scope := ByGroup; scope <= ByBoth && owner.Mount != 0; scope++ {
		key := tallyOf(scope, owner.Group, owner.Family)
		c[key] += by
		if c[key] == 0 {
			delete(c, key)
		}
	}
}

// Any reports whether the session keeps any owner for a mount.
func (c Census) Any() bool { return len(c) > 0 }

func (c Census) others(claim *Claim, scope Scope) bool {
	itself := min(int(claim.Owner), 1)
	return claim.Scope != Alone && c[tallyOf(scope, claim.Group, claim.Family)] > itself
}

// HasTwins reports whether another owner is one with the claim's.
func (c Census) HasTwins(claim *Claim) bool { return c.others(claim, claim.Scope) }

// HasKin reports whether any other owner's lock could be less than a stranger's to the claim.
func (c Census) HasKin(claim *Claim) bool {
	return c.others(claim, ByFamily) || c.HasTwins(claim)
}
