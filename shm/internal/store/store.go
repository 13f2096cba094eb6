// Package store changes a table's records in transactions that survive a kill
// at any instruction.
//
// The records are their own undo journal. A transaction never rewrites a lock:
// it adds records stamped with its number and marks others as dying, and it
// takes effect with the single store that makes Header.Committed equal
// Header.Begun. Trees, counts and the free list are derived data, which
// Recover rebuilds. So a change of any size is done or undone, never half done.
//
// Only program order matters to a killed process, so plain stores suffice.
package store

import (
	"errors"
	"sync/atomic"

	"github.com/rlfs/rlfs/shm/internal/crash"
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/segment"
	"github.com/rlfs/rlfs/shm/internal/tree"
)

// ErrFull says that the table has as many records as the format allows.
var ErrFull = errors.New("it has reached its greatest size")

// View is a table's memory, for reading.
type View struct {
	H    *layout.Header
	Recs []layout.Span
}

// ViewOf maps as much of the segment as its header claims.
func ViewOf(seg *segment.Segment) View {
	h, _ := layout.View(seg.Memory(0), 0)
	capacity := atomic.LoadUint32(&h.Capacity)
	if capacity == 0 || capacity > layout.MaxRecords {
		panic(layout.Damage("its capacity is impossible"))
	}
	mem := seg.Memory(layout.Size(capacity))
	if mem == nil {
		panic(ErrUnmappable)
	}
	_, recs := layout.View(mem, capacity)
	return View{h, recs}
}

// ErrUnmappable is the panic value of ViewOf when the fault is this process's, not the table's.
var ErrUnmappable = errors.New("this process has no address space left to map it")

// Owner returns record n as an owner.
func (v *View) Owner(n layout.ID) *layout.Owner { return layout.AsOwner(&v.Recs[n]) }

// Live reports whether a record counts, by the last committed transaction.
func (v *View) Live(life layout.Life) bool {
	undone := v.H.Begun != v.H.Committed
	return life.Kind() != layout.KindFree && life.Txn() <= v.H.Committed && (life&layout.Dying == 0 || undone)
}

// Store is a table's memory, for the holder of its mutex.
type Store struct {
	View
	Seg   *segment.Segment
	dying []layout.ID
}

// Refresh follows growth by other processes.
func (s *Store) Refresh() {
	if int(s.H.Capacity) != len(s.Recs) {
		s.Recs = ViewOf(s.Seg).Recs
	}
}

// Begin starts a transaction.
func (s *Store) Begin() {
	s.H.Begun = s.H.Committed + 1
	s.dying = s.dying[:0]
	crash.Point("begin")
}

// Commit makes the transaction take effect, and frees what it deleted.
func (s *Store) Commit() {
	crash.Point("commit")
	s.H.Committed = s.H.Begun
	for _, n := range s.dying {
		crash.Point("free")
		s.free(n)
	}
	if cap(s.dying) > 4096 {
		s.dying = nil
	}
}

func (s *Store) free(n layout.ID) {
	rec := &s.Recs[n]
	rec.Life = layout.KindFree
	rec.Owner = s.H.Free
	s.H.Free = n
	s.H.Used--
}

// Reserve makes sure that n records can be added. It may replace Recs, but
// pointers into the old slice stay good.
func (s *Store) Reserve(n int) error {
	if need := int(s.H.Used) + 1 + n; need > len(s.Recs) {
		return s.grow(need)
	}
	return nil
}

func (s *Store) grow(need int) error {
	if need > layout.MaxRecords {
		return ErrFull
	}
	// An eighth at a time keeps a large table under 128 bytes a range.
	const page = segment.InitialSize
	size := (layout.Size(uint32(need+need/8)) + page - 1) / page * page
	if err := s.Seg.Grow(layout.Size(s.H.Capacity), size); err != nil {
		return err
	}
	if s.Seg.Memory(size) == nil {
		return ErrUnmappable
	}
	crash.Point("grow")
	atomic.StoreUint32(&s.H.Capacity, min(layout.Fit(size), layout.MaxRecords))
	s.Refresh()
	return nil
}

// Add returns a reserved record of the given kind, whose other fields the caller sets.
func (s *Store) Add(kind layout.Life) (layout.ID, *layout.Span) {
	n := s.H.Free
	if n != 0 {
		s.H.Free = s.Recs[n].Owner
	} else {
		n = s.H.Top
		s.H.Top++
	}
	rec := &s.Recs[n]
	if n == 0 || rec.Life != layout.KindFree {
		panic(layout.Damage("the free list leads to a record in use"))
	}
	*rec = layout.Span{}
	rec.Life = layout.Born(kind, s.H.Begun)
	s.H.Used++
	s.count(kind, 1)
	crash.Point("add")
	return n, rec
}

func (s *Store) count(kind layout.Life, by int32) {
	switch kind {
	case layout.KindLock:
		s.H.Ranges += uint32(by)
	case layout.KindWaiter:
		s.H.Waiters += uint32(by)
	default:
		s.H.Owners += uint32(by)
	}
}

// Link enters a lock or waiter in its trees.
func (s *Store) Link(n layout.ID) {
	rec := &s.Recs[n]
	tree.Insert(s.Recs, &s.H.Roots[rec.Tree], tree.Intervals, n)
	if rec.Life.Kind() == layout.KindLock {
		tree.Insert(s.Recs, &s.Owner(rec.Owner).Root, tree.Owned, n)
	}
}

// Delete takes a record out of its trees. It stays readable until Commit.
func (s *Store) Delete(n layout.ID) {
	rec := &s.Recs[n]
	kind := rec.Life.Kind()
	if kind == layout.KindFree || rec.Life&layout.Dying != 0 {
		panic(layout.Damage("a record is deleted twice"))
	}
	if kind != layout.KindOwner {
		tree.Remove(s.Recs, &s.H.Roots[rec.Tree], tree.Intervals, n)
	}
	if kind == layout.KindLock {
		tree.Remove(s.Recs, &s.Owner(rec.Owner).Root, tree.Owned, n)
	} else if kind == layout.KindWaiter && rec.Flags&layout.Signalled != 0 {
		tree.Remove(s.Recs, &s.Owner(rec.Bell).Root, tree.Owned, n)
	}
	rec.Life |= layout.Dying
	s.count(kind, -1)
	s.dying = append(s.dying, n)
	crash.Point("delete")
}
