// Package fastpath takes and releases a lock that meets nothing, in a slot of the table's header.
// That needs no transaction and changes no tree.
//
// The trees are searched without the shared mutex. The mutex is then held for a few instructions in
// which Go cannot preempt the goroutine, which is what the nosplit functions are for. A process
// with more work than processors so never keeps another waiting for its run queue.
//
// Invariant: a lock in a slot overlaps no waiter and no access, and does not touch its owner's
// other locks. Each transaction first moves it to a record, so nothing else has to know of slots.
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

// Lock takes a lock, or returns false and changes nothing.
func Lock(v *store.View, session uint64, lock *layout.Slot) bool {
	h := v.Header
	committed := atomic.LoadUint64(&h.Committed)
	if !idle(h) || int(h.Capacity) != len(v.Records) || !untouched(v, lock) {
		return false
	}
	for _, trees := range [][]layout.ID{h.Roots[layout.HeldWrite:layout.Following], h.Roots[layout.Accesses.Tree(0):][:layout.Waiting]} {
		for _, root := range trees {
			if root != 0 && !tree.Overlaps(v.Records, root, lock.Start, lock.End, 0, stopAtFirst) {
				return false
			}
		}
	}
	if lock.Flags&layout.Write != 0 && !tree.Overlaps(v.Records, v.Root(layout.Ranges, layout.HeldRead), lock.Start, lock.End, 0, stopAtFirst) {
		return false
	}
	return fill(v, session, committed, lock)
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
	return tree.Disjoint(v.Records, v.Owner(at.Owner).Root, at.Start-1, max(at.End, at.End+1), stopAtFirst)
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

// fill puts a lock in a free slot, unless it meets the lock of another slot or the table is too
// full.
//
//go:nosplit
func fill(v *store.View, session, committed uint64, lock *layout.Slot) bool {
	h := v.Header
	if !enter(h, session, committed) {
		return false
	}
	slots := v.Slots()
	count := bits.OnesCount16(slots) + 1
	// The next transaction must find a record for each slot.
	fits := count <= layout.Slots && int(h.Used)+1+count+store.UnlockReserve <= len(v.Records) && int(h.Ranges)+count <= store.MaxRanges
	for rest := slots; rest != 0 && fits; rest &= rest - 1 {
		other := &h.Slots[bits.TrailingZeros16(rest)%layout.Slots]
		if other.Owner == lock.Owner {
			fits = other.End < lock.Start-1 || lock.End < other.Start-1
		} else if (other.Flags|lock.Flags)&layout.Write != 0 {
			fits = other.End < lock.Start || lock.End < other.Start
		}
	}
	if fits {
		free := bits.TrailingZeros16(^slots) % layout.Slots
		h.Slots[free] = *lock
		crash.Point("fill slot")
		h.Filled = committed<<layout.Slots | uint64(slots|1<<free)
	}
	mutex.Unlock(&h.Mutex)
	return fits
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
