// Package fastpath takes and releases a lock that meets nothing, in a slot of the table's header.
// That needs no transaction and changes no tree.
//
// The trees are searched without the shared mutex. The mutex is then held for a few instructions in
// which Go cannot preempt the goroutine, which is what the nosplit functions are for. A process
// with more work than processors so never keeps another waiting for its run queue.
//
// Invariant: a lock in a slot overlaps no waiter and no access, and could not be merged with
// another of its owner's. Each transaction first moves it to a record, so nothing else has to
// know of slots.
package fastpath

import (
	"math/bits"
	"sync/atomic"

	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/mutex"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/tree"
)

// stopAtFirst makes a tree search report whether there is no record at all.
func stopAtFirst(layout.ID) bool { return false }

// An Outcome is the result of an attempt to lock. Any but Taken has changed nothing.
type Outcome uint8

// The outcomes.
const (
	Declined Outcome = iota // only a transaction can carry the request out
	Blocked                 // a lock or a change under way is in its way
	Taken
)

// Lock takes all of one owner's locks, or none. They must not overlap each other, and two of one
// type must not adjoin.
func Lock(v *store.View, session uint64, locks []layout.Slot) Outcome {
	h := v.Header
	committed := atomic.LoadUint64(&h.Committed)
	if !idle(h) {
		return Blocked
	}
	if int(h.Capacity) != len(v.Records) {
		return Declined
	}
	// Most tables have no lock or waiter outside the slots, and so no tree to search.
	if h.Ranges|h.Waiters != 0 {
		for i := range locks {
			if outcome := judgeRecords(v, &locks[i]); outcome != Taken {
				return outcome
			}
		}
	}
	return fill(v, session, committed, locks)
}

// judgeRecords says whether a lock can go beside those that have a record. Here and in judgeSlots,
// Taken means only that nothing speaks against it.
func judgeRecords(v *store.View, lock *layout.Slot) Outcome {
	h := v.Header
	overlaps := func(roots ...layout.ID) bool {
		for _, root := range roots {
			if root != 0 && !tree.Overlaps(v.Records, root, lock.Start, lock.End, 0, stopAtFirst) {
				return true
			}
		}
		return false
	}
	switch {
	case !untouched(v, lock):
		return Declined
	case overlaps(h.Roots[layout.HeldWrite]) || lock.Flags&layout.Write != 0 && overlaps(h.Roots[layout.HeldRead]):
		return Blocked
	case overlaps(h.Roots[layout.Waiting:layout.Following]...) || overlaps(h.Roots[layout.Accesses.Tree(0):][:layout.Waiting]...):
		return Declined // whether a waiter goes first is for a transaction to say
	}
	return Taken
}

// Unlock releases the owner's locks in a range if all are in slots and wholly
// within it. Otherwise it returns false and changes nothing.
func Unlock(v *store.View, session uint64, at *layout.Slot) bool {
	committed := atomic.LoadUint64(&v.Header.Committed)
	return v.Slots() != 0 && idle(v.Header) && untouched(v, at) && empty(v, session, committed, at)
}

// idle waits a moment for the mutex to be free, which orders the search after the last change.
func idle(h *layout.Header) bool {
	for pause := 1024; atomic.LoadUint64(&h.Mutex) != 0; pause *= 2 {
		if pause > 8192 {
			return false
		}
		mutex.Pause(pause)
	}
	return true
}

// untouched reports whether no record of the owner overlaps or adjoins the range.
func untouched(v *store.View, at *layout.Slot) bool {
	root := v.Owner(at.Owner).Root
	return root == 0 || tree.Disjoint(v.Records, root, at.Start-1, max(at.End, at.End+1), stopAtFirst)
}

// enter takes the mutex, unless the trees have changed since transaction committed.
//
//go:nosplit
func enter(h *layout.Header, session, committed uint64) bool {
	// A short spin outlasts another process's slot, which spares a transaction.
	for tries := 0; atomic.LoadUint64(&h.Mutex) != 0 || !mutex.TryLock(&h.Mutex, session); tries++ {
		if tries == 256 {
			return false
		}
	}
	if h.Committed != committed || h.NeedsRecovery != 0 {
		mutex.Unlock(&h.Mutex)
		return false
	}
	return true
}

// fill puts the locks in free slots. One store then makes all of them count.
//
//go:nosplit
func fill(v *store.View, session, committed uint64, locks []layout.Slot) Outcome {
	h := v.Header
	if !enter(h, session, committed) {
		return Blocked
	}
	slots := v.Slots()
	outcome := judgeSlots(v, slots, locks)
	if outcome == Taken {
		for i := range locks {
			free := bits.TrailingZeros16(^slots) % layout.Slots
			h.Slots[free] = locks[i]
			slots |= 1 << free
			crash.Point("fill slot")
		}
		h.Filled = committed<<layout.Slots | uint64(slots)
	}
	mutex.Unlock(&h.Mutex)
	return outcome
}

// judgeSlots says whether the locks can go beside those in the slots.
//
//go:nosplit
func judgeSlots(v *store.View, slots uint16, locks []layout.Slot) Outcome {
	h := v.Header
	for rest := slots; rest != 0; rest &= rest - 1 {
		other := &h.Slots[bits.TrailingZeros16(rest)%layout.Slots]
		for i := range locks {
			lock := &locks[i]
			if other.Owner == lock.Owner && other.End >= lock.Start-1 && lock.End >= other.Start-1 {
				return Declined // the two would have to be merged
			}
			if (other.Flags|lock.Flags)&layout.Write != 0 && other.End >= lock.Start && lock.End >= other.Start {
				return Blocked
			}
		}
	}
	// The next transaction must find a record for each slot.
	count := bits.OnesCount16(slots) + len(locks)
	if count > layout.Slots || int(h.Used)+1+count+store.UnlockReserve > len(v.Records) || int(h.Ranges)+count > store.MaxRanges {
		return Declined
	}
	return Taken
}

// empty frees the owner's slots in a range, unless one of them reaches beyond it.
//
//go:nosplit
func empty(v *store.View, session, committed uint64, at *layout.Slot) bool {
	h := v.Header
	if !enter(h, session, committed) {
		return false
	}
	slots := v.Slots()
	whole := true
	for rest := slots; rest != 0; rest &= rest - 1 {
		i := bits.TrailingZeros16(rest) % layout.Slots
		if slot := &h.Slots[i]; slot.Owner == at.Owner && slot.Start <= at.End && at.Start <= slot.End {
			whole = whole && at.Start <= slot.Start && slot.End <= at.End
			slots &^= 1 << i
		}
	}
	if whole {
		h.Filled = committed<<layout.Slots | uint64(slots)
	}
	mutex.Unlock(&h.Mutex)
	return whole
}
