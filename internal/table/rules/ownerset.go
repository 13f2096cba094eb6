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
	SameOwnerOnly   Scope = 0 // no kin
	SameLockOwner   Scope = 1 // the owners of its group
	SameDescription Scope = 2 // the owners of its family
	SameBoth        Scope = 3 // the owners that are of both
)

// OwnerSet says which other owners a claim counts as itself. Only a mount's owners of one session can be kin.
type OwnerSet struct {
	Scope                             Scope
	Session, LockOwner, DescriptionID uint64
	// Also, if set, makes twins of further locks of the family.
	Also func(owner *layout.Owner, lock *layout.Span) bool
}

// OwnerSetOf returns the kin of an owner in a scope.
func OwnerSetOf(owner *layout.Owner, scope Scope) OwnerSet {
	return OwnerSet{Scope: scope, Session: owner.Session, LockOwner: owner.LockOwner, DescriptionID: owner.DescriptionID}
}

// Relation is how a claim stands to another owner's lock or waiter.
type Relation uint8

// The relations.
const (
	Unrelated Relation = iota
	SameOwner          // both may hold the same bytes
	Inherits           // the lock is abandoned, and passes to the claim
)

// Abandoned reports whether a lock is open to its owner's family.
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

func (k *OwnerSet) contains(owner *layout.Owner) bool {
	lockOwner := owner.LockOwner == k.LockOwner
	description := owner.DescriptionID == k.DescriptionID
	return owner.Session == k.Session &&
		(lockOwner && k.Scope == SameLockOwner || description && k.Scope == SameDescription || lockOwner && description && k.Scope == SameBoth)
}

// takesOver reports whether a twin's process has left locks that would end together with the claim's. The claim
// takes them over, or each flock(1) on one descriptor would add another.
func (k *OwnerSet) takesOver(other *layout.Owner) bool {
	sameLife := other.DescriptionID == k.DescriptionID && (other.LockOwner == k.LockOwner || k.Scope == SameDescription)
	return sameLife && other.Flags&layout.TakerClosed != 0
}

// OwnerCounts counts one session's owners, so that most requests can skip the search for kin.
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

func (c OwnerCounts) others(claim *Claim, scope Scope) bool {
	itself := min(int(claim.Owner), 1)
	return claim.Scope != SameOwnerOnly && c[countKeyOf(scope, claim.LockOwner, claim.DescriptionID)] > itself
}

// HasSameOwner reports whether another owner is one with the claim's.
func (c OwnerCounts) HasSameOwner(claim *Claim) bool { return c.others(claim, claim.Scope) }

// HasRelated reports whether any other owner's lock could be less than a stranger's to the claim.
func (c OwnerCounts) HasRelated(claim *Claim) bool {
	return c.others(claim, SameDescription) || c.HasSameOwner(claim)
}
