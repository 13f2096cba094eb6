// Package store keeps a table's records, and changes them in transactions that
// survive a kill at any instruction.
//
// Invariant: a transaction never rewrites a lock. It adds records stamped with
// its number and marks others as dying, and it takes effect with the single
// store that makes Header.Committed equal Header.Begun. Trees, lines, counts and
// the free list are derived data, which Recover rebuilds. Only program order
// matters to a killed process, so plain stores suffice.
package store

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/tree"
)

// The limits of one table. Later releases may raise them.
const (
	MaxRanges  = 2_000_000
	MaxWaiters = 50_000
	MaxOwners  = 200_000
)

// Spare records are kept from requests that add locks, so that an unlock can
// still split a range when /dev/shm is full.
const Spare = 8

// Page is the unit in which a table grows, and the size of a new one.
const Page = 4096

// Limit is the error for a request that would pass a limit.
func Limit(most int, what string) error {
	return fmt.Errorf("it has %d %s, which is the limit", most, what)
}

// Memory is what a table lies in.
type Memory interface {
	// Bytes returns a mapping of at least size bytes, or nil.
	Bytes(size int) []byte
	// Grow extends the memory from one size to another.
	Grow(from, to int) error
}

// Store is a table's memory, for the holder of its mutex.
type Store struct {
	View
	Memory Memory
	dying  []layout.ID
}

// Private returns an empty table of fixed size in this process's own memory, with a transaction begun.
func Private(records int) *Store {
	h := &layout.Header{Top: 1, Begun: 1}
	return &Store{View: View{h, make([]layout.Span, 1+records+Spare+layout.Slots)}}
}

// Refresh follows growth by other processes.
func (s *Store) Refresh() {
	if int(s.H.Capacity) != len(s.Recs) {
		s.Recs = ViewOf(s.Memory).Recs
	}
}

// Begin starts a transaction, whose first step gives each lock in a slot a record.
func (s *Store) Begin() {
	s.H.Begun = s.H.Committed + 1
	s.dying = s.dying[:0]
	crash.Point("begin")
	for slots := s.Slots(); slots != 0; slots &= slots - 1 {
		lock := s.slotted(slots)
		lock.Epoch = s.Owner(lock.Owner).Epoch
		s.AddLock(layout.Ranges, &lock)
		crash.Point("empty slot")
	}
}

// Commit makes the transaction take effect, and frees what it deleted.
func (s *Store) Commit() {
	crash.Point("commit")
	atomic.StoreUint64(&s.H.Committed, s.H.Begun)
	for _, n := range s.dying {
		crash.Point("free")
		s.free(n)
	}
	if cap(s.dying) > 4096 {
		s.dying = nil
	}
}

func (s *Store) free(n layout.ID) {
	s.Recs[n].Life = layout.KindFree
	layout.As[layout.Free](&s.Recs[n], layout.KindFree).Next = s.H.Free
	s.H.Free = n
	s.H.Used--
}

// Reserve makes sure that n records can be added, and leaves the spare ones and
// one for each owner's slot. It may replace Recs, but pointers into the old slice stay good.
func (s *Store) Reserve(n int) error {
	return s.ReserveSpare(n + Spare + min(int(s.H.Owners), layout.Slots))
}

// ReserveSpare is Reserve for a change that may use up the spare records.
func (s *Store) ReserveSpare(n int) error {
	need := int(s.H.Used) + 1 + n
	if need <= len(s.Recs) {
		return nil
	} else if need > layout.MaxRecords {
		return errors.New("it has reached its greatest size")
	}
	// An eighth at a time keeps a large table under 128 bytes a range.
	size := (layout.Size(uint32(need+need/8)) + Page - 1) / Page * Page
	if err := s.Memory.Grow(layout.Size(s.H.Capacity), size); err != nil {
		return err
	}
	if s.Memory.Bytes(size) == nil {
		return ErrUnmappable
	}
	crash.Point("grow")
	atomic.StoreUint32(&s.H.Capacity, min(layout.Fit(size), layout.MaxRecords))
	s.Refresh()
	return nil
}

// add takes a reserved record, and returns it blank.
func (s *Store) add(kind layout.Life) (layout.ID, *layout.Span) {
	n := s.H.Free
	if n != 0 {
		s.H.Free = layout.As[layout.Free](&s.Recs[n], layout.KindFree).Next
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

// AddOwner copies an owner, without its locks, into a reserved record.
func (s *Store) AddOwner(owner layout.Owner) layout.ID {
	n, rec := s.add(layout.KindOwner)
	owner.Life, owner.Root = rec.Life, 0
	*s.Owner(n) = owner
	return n
}

// AddLock copies a lock into a reserved record.
func (s *Store) AddLock(space layout.Space, lock *layout.Span) layout.ID {
	n, rec := s.add(layout.KindLock)
	rec.Start, rec.End, rec.Owner, rec.Flags = lock.Start, lock.End, lock.Owner, lock.Flags
	rec.Epoch, rec.Since, rec.Label = lock.Epoch, lock.Since, lock.Label
	rec.Tree = space.Tree(heldRole(rec))
	s.link(n)
	return n
}

// AddWaiter copies a waiter into a reserved record. It is in no line, and has no offer.
func (s *Store) AddWaiter(space layout.Space, waiter *layout.Span, inbox layout.ID) layout.ID {
	n, rec := s.add(layout.KindWaiter)
	rec.Start, rec.End, rec.Owner, rec.Flags, rec.Since = waiter.Start, waiter.End, waiter.Owner, waiter.Flags, waiter.Since
	rec.Tree = space.Tree(layout.Waiting)
	s.Waiter(n).Inbox = inbox
	s.link(n)
	return n
}

func heldRole(s *layout.Span) layout.Role {
	if s.Writes() {
		return layout.HeldWrite
	}
	return layout.HeldRead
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

// link enters a lock in its trees, or a waiter in its tree and in a line of its own.
func (s *Store) link(n layout.ID) {
	rec := &s.Recs[n]
	tree.Insert(s.Recs, &s.H.Roots[rec.Tree], tree.Intervals, n)
	if rec.Life.Kind() == layout.KindLock {
		tree.Insert(s.Recs, &s.Owner(rec.Owner).Root, tree.Owned, n)
	} else {
		w := s.Waiter(n)
		w.Front, w.Behind = n, n
	}
}

// SetRole moves a waiter to another tree.
func (s *Store) SetRole(n layout.ID, role layout.Role) {
	rec := &s.Recs[n]
	s.unindex(n)
	rec.Tree = rec.Space().Tree(role)
	if role != layout.Following {
		tree.Insert(s.Recs, &s.H.Roots[rec.Tree], tree.Intervals, n)
	}
}

func (s *Store) unindex(n layout.ID) {
	if rec := &s.Recs[n]; rec.Role() != layout.Following {
		tree.Remove(s.Recs, &s.H.Roots[rec.Tree], tree.Intervals, n)
	}
}

// Call lists a waiter in its inbox, and reports whether it was not there before.
func (s *Store) Call(n layout.ID) bool {
	rec := &s.Recs[n]
	if rec.Flags&layout.Called != 0 {
		return false
	}
	rec.Flags |= layout.Called
	tree.Insert(s.Recs, &s.Owner(s.Waiter(n).Inbox).Root, tree.Owned, n)
	return true
}

// Answer undoes Call, and reports whether there was one.
func (s *Store) Answer(n layout.ID) bool {
	rec := &s.Recs[n]
	if rec.Flags&layout.Called == 0 {
		return false
	}
	rec.Flags &^= layout.Called
	tree.Remove(s.Recs, &s.Owner(s.Waiter(n).Inbox).Root, tree.Owned, n)
	return true
}

// Delete takes a record out of its trees. It stays readable until Commit. A
// waiter must have left its line, and an owner must list nothing.
func (s *Store) Delete(n layout.ID) {
	rec := &s.Recs[n]
	switch {
	case rec.Life.Is(layout.KindLock):
		s.unindex(n)
		tree.Remove(s.Recs, &s.Owner(rec.Owner).Root, tree.Owned, n)
	case rec.Life.Is(layout.KindWaiter):
		s.unindex(n)
		s.Answer(n)
	case !rec.Life.Is(layout.KindOwner):
		panic(layout.Damage("a record is deleted twice"))
	}
	rec.Life |= layout.Dying
	s.count(rec.Life.Kind(), -1)
	s.dying = append(s.dying, n)
	crash.Point("delete")
}

// Internal is an owner that a session makes for its own bookkeeping, at its first need.
type Internal struct {
	Record layout.Owner
	ID     layout.ID // 0 until then
}

// In returns the owner, which may take a reserved record.
func (i *Internal) In(s *Store) layout.ID {
	if i.ID == 0 {
		i.Record.Flags = layout.Internal
		i.ID = s.AddOwner(i.Record)
	}
	return i.ID
}
