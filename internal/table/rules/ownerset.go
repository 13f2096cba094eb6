package rules

import (
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/store"
)

// Scope says which other owners a request counts as its own. Their locks do not conflict with it,
// and it converts and unlocks them as it does its own. A scope is stored with each lock and waiter.
type Scope uint8

// The scopes. In all but SameOwnerOnly, a request also takes over the abandoned locks of its description.
const (
	SameOwnerOnly   Scope = 0 // no other
	SameLockOwner   Scope = 1 // the owners with its lock_owner
	SameDescription Scope = 2 // the owners of its open file description
	SameBoth        Scope = 3 // the owners with both
)

// An OwnerSet is the owners that a claim counts as its own. Beside the claim's owner, it can only
// have owners that the same session keeps for a mount.
type OwnerSet struct {
	Scope                             Scope
	Session, LockOwner, DescriptionID uint64
	// Also, if set, says which further locks of the description count as the claim's own.
	Also func(owner *layout.Owner, lock *layout.Span) bool
}

// OwnerSetOf returns the set that a scope makes of an owner.
func OwnerSetOf(owner *layout.Owner, scope Scope) OwnerSet {
	return OwnerSet{Scope: scope, Session: owner.Session, LockOwner: owner.LockOwner, DescriptionID: owner.DescriptionID}
}

// Relation is how a claim stands to another owner's lock or waiter.
type Relation uint8

// The relations.
const (
	Unrelated Relation = iota // the two conflict as usual
	SameOwner                 // both may hold the same bytes
	Inherits                  // the lock is abandoned, and passes to the claim
)

// Abandoned reports whether a lock's taker has closed the file since it took the lock. Any other
// taker of the description may then take it over.
func Abandoned(owner *layout.Owner, lock *layout.Span) bool { return lock.Epoch != owner.Epoch }

// Relation judges another owner's lock or waiter.
func (k *OwnerSet) Relation(v *store.View, s *layout.Span) Relation {
	if k.Scope == SameOwnerOnly {
		return Unrelated
	}
	owner := v.Owner(s.Owner)
	if owner.Session != k.Session || owner.Mount == 0 {
		return Unrelated
	}
	sameDescription := owner.DescriptionID == k.DescriptionID && s.Tag.Kind() == layout.KindLock
	switch {
	case sameDescription && Abandoned(owner, s):
		return Inherits
	case k.contains(owner) || sameDescription && k.Also != nil && k.Also(owner, s):
		return SameOwner
	}
	return Unrelated
}

// contains reports whether the scope makes another owner count as the claim's.
func (k *OwnerSet) contains(owner *layout.Owner) bool {
	lockOwner := owner.LockOwner == k.LockOwner
	description := owner.DescriptionID == k.DescriptionID
	return owner.Session == k.Session &&
		(lockOwner && k.Scope == SameLockOwner || description && k.Scope == SameDescription || lockOwner && description && k.Scope == SameBoth)
}

// takesOver reports whether a claim should take over the locks of another owner in its set. It does
// if that one's process has closed the file, and its locks would end together with the claim's.
// Otherwise each flock(1) on one descriptor would add an owner.
func (k *OwnerSet) takesOver(other *layout.Owner) bool {
	sameLife := other.DescriptionID == k.DescriptionID && (other.LockOwner == k.LockOwner || k.Scope == SameDescription)
	return sameLife && other.Flags&layout.TakerClosed != 0
}

// OwnerCounts counts one session's owners by each scope, so that most requests can skip the search
// for related locks.
type OwnerCounts map[countKey]int

type countKey struct {
	scope                  Scope
	lockOwner, description uint64
}

func countKeyOf(scope Scope, lockOwner, description uint64) countKey {
	switch scope {
	case SameLockOwner:
		description = 0
	case SameDescription:
		lockOwner = 0
	}
	return countKey{scope, lockOwner, description}
}

// Count adds an owner, or with -1 removes it.
func (c OwnerCounts) Count(owner *layout.Owner, by int) {
	for scope := SameLockOwner; scope <= SameBoth && owner.Mount != 0; scope++ {
		key := countKeyOf(scope, owner.LockOwner, owner.DescriptionID)
		c[key] += by
		if c[key] == 0 {
			delete(c, key)
		}
	}
}

// Any reports whether the session keeps any owner for a mount.
func (c OwnerCounts) Any() bool { return len(c) > 0 }

// others reports whether a scope has any owner beside the claim's own.
func (c OwnerCounts) others(claim *Claim, scope Scope) bool {
	itself := min(int(claim.Owner), 1)
	return claim.Scope != SameOwnerOnly && c[countKeyOf(scope, claim.LockOwner, claim.DescriptionID)] > itself
}

// HasSameOwner reports whether the claim's set has another owner.
func (c OwnerCounts) HasSameOwner(claim *Claim) bool { return c.others(claim, claim.Scope) }

// HasRelated reports whether any other owner's lock could be more than [Unrelated] to the claim.
func (c OwnerCounts) HasRelated(claim *Claim) bool {
	return c.others(claim, SameDescription) || c.HasSameOwner(claim)
}
