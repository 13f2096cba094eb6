package store

import (
	"bytes"
	"errors"
	"math/bits"
	"sync/atomic"

	"github.com/rlfs/rlfs/internal/table/layout"
)

// ErrUnmappable is the panic value of ViewOf when the fault is this process's, not the table's.
var ErrUnmappable = errors.New("this process has no address space left to map it")

// View is a table's memory, for reading.
type View struct {
	Header  *layout.Header
	Records []layout.Span
}

// ViewOf maps as much of the memory as its header claims.
func ViewOf(memory Memory) View {
	h, _ := layout.View(memory.Bytes(0), 0)
	capacity := atomic.LoadUint32(&h.Capacity)
	if capacity == 0 || capacity > layout.MaxRecords {
		panic(layout.Damage("its capacity is impossible"))
	}
	mem := memory.Bytes(layout.Size(capacity))
	if mem == nil {
		panic(ErrUnmappable)
	}
	_, recs := layout.View(mem, capacity)
	return View{h, recs}
}

// Owner returns record n as an owner.
func (v *View) Owner(n layout.ID) *layout.Owner {
	return layout.As[layout.Owner](&v.Records[n], layout.KindOwner)
}

// Waiter returns record n as a waiter.
func (v *View) Waiter(n layout.ID) *layout.Waiter {
	return layout.As[layout.Waiter](&v.Records[n], layout.KindWaiter)
}

// WaitEdge returns record n as a wait edge.
func (v *View) WaitEdge(n layout.ID) *layout.WaitEdge {
	return layout.As[layout.WaitEdge](&v.Records[n], layout.KindLock)
}

// Root returns the root of one tree.
func (v *View) Root(space layout.Space, role layout.Role) layout.ID {
	return v.Header.Roots[space.Tree(role)]
}

// HasLocks reports whether anything is held in a space.
func (v *View) HasLocks(space layout.Space) bool {
	return v.Root(space, layout.HeldRead)|v.Root(space, layout.HeldWrite) != 0
}

// Slots has a bit for each of the header's slots that holds a lock.
//
//go:nosplit
func (v *View) Slots() uint16 {
	if filled := atomic.LoadUint64(&v.Header.Filled); filled>>layout.Slots == atomic.LoadUint64(&v.Header.Committed) {
		return uint16(filled)
	}
	return 0
}

// slotted returns the lock in the lowest of some slots, as a record.
func (v *View) slotted(slots uint16) layout.Span {
	slot := v.Header.Slots[bits.TrailingZeros16(slots)]
	s := layout.Span{Tag: layout.KindLock, Start: slot.Start, End: slot.End, Since: slot.Since, Owner: slot.Owner, Flags: slot.Flags & layout.Write}
	s.Tree = layout.Ranges.Tree(heldRole(&s))
	return s
}

// Entry is a copy of a lock or waiter and of its owner, which outlasts the
// mutex. For an owner alone, ID is 0 and Span has only the field Owner.
type Entry struct {
	ID    layout.ID
	Span  layout.Span
	Owner layout.Owner
}

// Entry copies record n.
func (v *View) Entry(n layout.ID) Entry { return Entry{n, v.Records[n], *v.Owner(v.Records[n].Owner)} }

// OwnerEntry copies owner n.
func (v *View) OwnerEntry(n layout.ID) Entry {
	return Entry{Span: layout.Span{Owner: n}, Owner: *v.Owner(n)}
}

// Waits reports whether the entry is a waiter.
func (e *Entry) Waits() bool { return e.Span.Tag.Kind() == layout.KindWaiter }

// Command returns the name of the owner's process.
func (e *Entry) Command() string {
	name, _, _ := bytes.Cut(e.Owner.Command[:], []byte{0})
	return string(name)
}

// live reports whether a record counts, by the last committed transaction.
func (v *View) live(tag layout.Tag) bool {
	committed := atomic.LoadUint64(&v.Header.Committed)
	undone := v.Header.Begun != committed
	return tag.Kind() != layout.KindFree && tag.Txn() <= committed && (tag&layout.Deleted == 0 || undone)
}

// Scan copies every owner, lock and waiter without the mutex. It follows no
// tree, so a table that is changing, or whose writer is stopped or dead, still
// reads well: at worst a lock in mid-change is missed.
func (v *View) Scan() (entries []Entry) {
	add := func(n layout.ID, s layout.Span) {
		if int(s.Owner) >= len(v.Records) || s.Space() > layout.Flocks && s.Tag.Kind() == layout.KindLock || s.Start < 0 || s.End < s.Start {
			return
		}
		if owner := v.Records[s.Owner]; owner.Tag.Kind() == layout.KindOwner {
			entries = append(entries, Entry{n, s, *layout.As[layout.Owner](&owner, layout.KindOwner)})
		}
	}
	for slots := v.Slots(); slots != 0; slots &= slots - 1 {
		add(0, v.slotted(slots))
	}
	for n := range min(v.Header.Top, layout.ID(len(v.Records))) {
		switch s := v.Records[n]; {
		case !v.live(s.Tag):
		case s.Tag.Kind() == layout.KindOwner:
			add(0, layout.Span{Owner: n})
		case v.Records[n].Tag == s.Tag:
			add(n, s)
		}
	}
	return entries
}
