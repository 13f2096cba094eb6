package waits

import (
	"context"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/reap"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// TableID names a table.
type TableID struct {
	Dev, Ino uint64
	Name     uint32 // which of the file's names it has
}

// A Table is an open lock table, as a search needs it.
type Table struct {
	*reap.Reaper
	ID TableID
	// InternalOwner owns the session's accesses and wait edges.
	InternalOwner store.InternalOwner
}

// A WaitID names one wait, in any table.
type WaitID struct {
	TableID
	Waiter layout.ID
	Age    uint32 // the low bits of the transaction that queued it
}

// WaitIDOf returns the ID of a waiter in the table.
func (s *Table) WaitIDOf(e *store.Entry) WaitID {
	return WaitID{s.ID, e.ID, uint32(e.Span.Tag.Txn())}
}

// stillWaits reports whether the wait goes on. Its record may have passed to another.
func (p WaitID) stillWaits(v *store.View) bool {
	return int(p.Waiter) < len(v.Records) && v.Records[p.Waiter].Tag.Is(layout.KindWaiter) && uint32(v.Records[p.Waiter].Tag.Txn()) == p.Age
}

// A wait edge is stored as a one-byte lock, and as a write lock if the wait is fair. Its offset is
// a hash of the waiter's process, followed by so many bits for the ID of the waiter's owner. The
// table's own range search then finds all the waits of a process, or of one owner.
const ownerBits = 23

// processRange returns the offsets of all the wait edges of an owner's process.
func processRange(owner *layout.Owner) rules.Range {
	birth := owner.Birth
	if birth&live.ByStart != 0 {
		birth ^= uint64(owner.PIDNS) << 31
	}
	start := int64(birth*0x9e3779b97f4a7c15>>1) &^ (1<<ownerBits - 1)
	return rules.Range{Start: start, End: start | (1<<ownerBits - 1)}
}

// ownerRange returns the offset of the wait edges of an entry's owner. Owners in other tables may
// share it.
func ownerRange(e *store.Entry) rules.Range {
	at := processRange(&e.Owner).Start | int64(e.Span.Owner)
	return rules.Range{Start: at, End: at}
}

// addEdge adds a wait edge. It returns its record, and its place in the order of all edges.
func (s *Table) addEdge(ctx context.Context, waiter *store.Entry, p WaitID) (n layout.ID, order uint64, err error) {
	at := ownerRange(waiter)
	record := layout.Span{Start: at.Start, End: at.End}
	if waiter.Span.Flags&layout.Fair != 0 {
		record.Flags = layout.Write
	}
	var refusal error
	var sweepDue bool
	err = s.Runner.Update(ctx, txn.BookkeepingTimeout, func() {
		st := &s.Runner.Store
		if refusal = st.Reserve(2); refusal != nil {
			return
		}
		sweepDue = s.InternalOwner.ID == 0 && s.SweepDue()
		record.Owner = s.InternalOwner.Ensure(st)
		n = st.AddLock(layout.WaitEdges, &record)
		rest := st.WaitEdge(n)
		rest.Waiter = p.Waiter
		rest.Dev = p.Dev
		rest.Ino = p.Ino
		rest.Age = p.Age
		rest.Name = p.Name
		order = st.Records[n].Tag.Txn()
	})
	if err != nil {
		return 0, 0, err
	}
	if sweepDue {
		s.Sweep(ctx)
	}
	return n, order, s.Runner.WrapError(refusal)
}

// waitsIn returns up to most of the waits that have an edge in a range. Edges later than order are
// left out, so that only the last wait of a cycle finds it.
func (s *Table) waitsIn(ctx context.Context, r rules.Range, order uint64, most int) (found []WaitID, err error) {
	c := rules.Claim{Range: r, Space: layout.WaitEdges}
	err = s.Runner.View(ctx, txn.BookkeepingTimeout, func(v *store.View) {
		found = found[:0]
		c.Locks(v, func(n layout.ID) bool {
			if record := v.WaitEdge(n); v.Records[n].Tag.Txn() <= order {
				found = append(found, WaitID{TableID{record.Dev, record.Ino, record.Name}, record.Waiter, record.Age})
			}
			return len(found) < most
		})
	})
	return found, err
}

// anyFair reports whether any sleeping waiter is fair.
func (s *Table) anyFair(ctx context.Context) (fair bool, err error) {
	err = s.Runner.View(ctx, txn.BookkeepingTimeout, func(v *store.View) { fair = v.Root(layout.WaitEdges, layout.HeldWrite) != 0 })
	return fair, err
}
