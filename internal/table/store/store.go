// Package store keeps a table's records, and changes them in transactions that survive a kill at
// any instruction.
//
// The records are their own undo journal. A transaction never rewrites a lock. It adds records
// tagged with its number and marks others as deleted. It takes effect with the single store that
// makes Header.Committed equal Header.Begun. Whoever finds the mutex's holder dead keeps or drops
// those records, and rebuilds the rest.
//
// Invariant: trees, lines, counts and the free list are derived data, which [Store.Recover] can
// rebuild from the records alone. Only program order matters to a killed process, so plain stores
// suffice.
//
// A [Store] is for the holder of the table's mutex. A [View] may be read without it, and may then
// be garbage.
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

// UnlockReserve is how many records are kept from requests that add locks, so that an unlock can
// still split a range when /dev/shm is full.
const UnlockReserve = 8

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
	Memory  Memory
	deleted []layout.ID
}

// Private returns an empty table of fixed size in this process's own memory, with a transaction begun.
func Private(records int) *Store {
	h := &layout.Header{Top: 1, Begun: 1}
	return &Store{View: View{h, make([]layout.Span, 1+records+UnlockReserve+layout.Slots)}}
}

// Refresh follows growth by other processes.
func (s *Store) Refresh() {
	if int(s.Header.Capacity) != len(s.Records) {
		s.Records = ViewOf(s.Memory).Records
	}
}

// Begin starts a transaction, whose first step gives each lock in a slot a record.
func (s *Store) Begin() {
	s.Header.Begun = s.Header.Committed + 1
	s.deleted = s.deleted[:0]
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
	atomic.StoreUint64(&s.Header.Committed, s.Header.Begun)
	for _, n := range s.deleted {
		crash.Point("free")
		s.free(n)
	}
	if cap(s.deleted) > 4096 {
		s.deleted = nil
	}
}

func (s *Store) free(n layout.ID) {
	s.Records[n].Tag = layout.KindFree
	layout.As[layout.Free](&s.Records[n], layout.KindFree).Next = s.Header.Free
	s.Header.Free = n
	s.Header.Used--
}

// Reserve makes sure that n records can be added. It leaves the UnlockReserve, and one record for
// each slot that an owner may fill. It may replace Records, but pointers into the old slice stay
// good.
func (s *Store) Reserve(n int) error {
	return s.ReserveForUnlock(n + UnlockReserve + min(int(s.Header.Owners), layout.Slots))
}

// ReserveForUnlock is Reserve for a change that may use up the UnlockReserve.
func (s *Store) ReserveForUnlock(n int) error {
	need := int(s.Header.Used) + 1 + n
	if need <= len(s.Records) {
		return nil
	}
	if need > layout.MaxRecords {
		return errors.New("it has reached its greatest size")
	}
	// An eighth at a time keeps a large table under 128 bytes a range.
	size := (layout.Size(uint32(need+need/8)) + Page - 1) / Page * Page
	if err := s.Memory.Grow(layout.Size(s.Header.Capacity), size); err != nil {
		return err
	}
	if s.Memory.Bytes(size) == nil {
		return ErrUnmappable
	}
	crash.Point("grow")
	atomic.StoreUint32(&s.Header.Capacity, min(layout.Fit(size), layout.MaxRecords))
	s.Refresh()
	return nil
}

// add takes a reserved record, and returns it blank.
func (s *Store) add(kind layout.Tag) (layout.ID, *layout.Span) {
	n := s.Header.Free
	if n != 0 {
		s.Header.Free = layout.As[layout.Free](&s.Records[n], layout.KindFree).Next
	} else {
		n = s.Header.Top
		s.Header.Top++
	}
	rec := &s.Records[n]
	if n == 0 || rec.Tag != layout.KindFree {
		panic(layout.Damage("the free list leads to a record in use"))
	}
	*rec = layout.Span{}
	rec.Tag = layout.NewTag(kind, s.Header.Begun)
	s.Header.Used++
	s.count(kind, 1)
	crash.Point("add")
	return n, rec
}

// AddOwner copies an owner, without its locks, into a reserved record.
func (s *Store) AddOwner(owner layout.Owner) layout.ID {
	n, rec := s.add(layout.KindOwner)
	owner.Tag = rec.Tag
	owner.Root = 0
	*s.Owner(n) = owner
	return n
}

// AddLock copies a lock into a reserved record.
func (s *Store) AddLock(space layout.Space, lock *layout.Span) layout.ID {
	n, rec := s.add(layout.KindLock)
	rec.Start = lock.Start
	rec.End = lock.End
	rec.Owner = lock.Owner
	rec.Flags = lock.Flags
	rec.Epoch = lock.Epoch
	rec.Since = lock.Since
	rec.Label = lock.Label
	rec.Tree = space.Tree(heldRole(rec))
	s.link(n)
	return n
}

// AddWaiter copies a waiter into a reserved record. It is in no line, and has no offer.
func (s *Store) AddWaiter(space layout.Space, waiter *layout.Span, inbox layout.ID) layout.ID {
	n, rec := s.add(layout.KindWaiter)
	rec.Start = waiter.Start
	rec.End = waiter.End
	rec.Owner = waiter.Owner
	rec.Flags = waiter.Flags
	rec.Since = waiter.Since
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

func (s *Store) count(kind layout.Tag, by int32) {
	switch kind {
	case layout.KindLock:
		s.Header.Ranges += uint32(by)
	case layout.KindWaiter:
		s.Header.Waiters += uint32(by)
	default:
		s.Header.Owners += uint32(by)
	}
}

// link enters a lock in its trees, or a waiter in its tree and in a line of its own.
func (s *Store) link(n layout.ID) {
	rec := &s.Records[n]
	tree.Insert(s.Records, &s.Header.Roots[rec.Tree], tree.Intervals, n)
	if rec.Tag.Kind() == layout.KindLock {
		tree.Insert(s.Records, &s.Owner(rec.Owner).Root, tree.Owned, n)
	} else {
		w := s.Waiter(n)
		w.Front = n
		w.Behind = n
	}
}

// SetRole moves a waiter to another tree.
func (s *Store) SetRole(n layout.ID, role layout.Role) {
	rec := &s.Records[n]
	s.unindex(n)
	rec.Tree = rec.Space().Tree(role)
	if role != layout.Following {
		tree.Insert(s.Records, &s.Header.Roots[rec.Tree], tree.Intervals, n)
	}
}

// unindex takes a record out of its space's tree. A follower is in none.
func (s *Store) unindex(n layout.ID) {
	if rec := &s.Records[n]; rec.Role() != layout.Following {
		tree.Remove(s.Records, &s.Header.Roots[rec.Tree], tree.Intervals, n)
	}
}

// AddToInbox lists a waiter in its inbox, and reports whether it was not there before.
func (s *Store) AddToInbox(n layout.ID) bool {
	rec := &s.Records[n]
	if rec.Flags&layout.Notified != 0 {
		return false
	}
	rec.Flags |= layout.Notified
	tree.Insert(s.Records, &s.Owner(s.Waiter(n).Inbox).Root, tree.Owned, n)
	return true
}

// RemoveFromInbox undoes AddToInbox, and reports whether the waiter was there.
func (s *Store) RemoveFromInbox(n layout.ID) bool {
	rec := &s.Records[n]
	if rec.Flags&layout.Notified == 0 {
		return false
	}
	rec.Flags &^= layout.Notified
	tree.Remove(s.Records, &s.Owner(s.Waiter(n).Inbox).Root, tree.Owned, n)
	return true
}

// Delete takes a record out of its trees. It stays readable until Commit. A
// waiter must have left its line, and an owner must list nothing.
func (s *Store) Delete(n layout.ID) {
	rec := &s.Records[n]
	switch {
	case rec.Tag.Is(layout.KindLock):
		s.unindex(n)
		tree.Remove(s.Records, &s.Owner(rec.Owner).Root, tree.Owned, n)
	case rec.Tag.Is(layout.KindWaiter):
		s.unindex(n)
		s.RemoveFromInbox(n)
	case !rec.Tag.Is(layout.KindOwner):
		panic(layout.Damage("a record is deleted twice"))
	}
	rec.Tag |= layout.Deleted
	s.count(rec.Tag.Kind(), -1)
	s.deleted = append(s.deleted, n)
	crash.Point("delete")
}

// InternalOwner is an owner that a session makes for its own bookkeeping, at its first need.
type InternalOwner struct {
	Record layout.Owner
	ID     layout.ID // 0 until then
}

// Ensure returns the owner. At the first call it takes a reserved record.
func (i *InternalOwner) Ensure(s *Store) layout.ID {
	if i.ID == 0 {
		i.Record.Flags = layout.Internal
		i.ID = s.AddOwner(i.Record)
	}
	return i.ID
}
