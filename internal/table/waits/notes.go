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

// Address names a table.
type Address struct {
	Dev, Ino uint64
	Name     uint32 // which of the file's names it has
}

// Site is an open table.
type Site struct {
	*reap.Reaper
	Address Address
	// Clerk owns the session's accesses and notes.
	Clerk store.Internal
}

// Place names one wait.
type Place struct {
	Address
	ID  layout.ID
	Age uint32 // the low bits of the transaction that queued it
}

// PlaceOf returns the place of a waiter in the site.
func (s *Site) PlaceOf(e *store.Entry) Place {
	return Place{s.Address, e.ID, uint32(e.Span.Life.Txn())}
}

// stands reports whether the wait goes on.
func (p Place) stands(v *store.View) bool {
	return int(p.ID) < len(v.Recs) && v.Recs[p.ID].Life.Is(layout.KindWaiter) && uint32(v.Recs[p.ID].Life.Txn()) == p.Age
}

// A note is a one-byte lock, and a write lock if the wait is fair. Its offset is
// a hash of the waiter's process, followed by the ID of the waiter's owner.
const ownerBits = 23

// processRange returns the offsets of all notes of an owner's process.
func processRange(owner *layout.Owner) rules.Range {
	birth := owner.Birth
	if birth&live.ByStart != 0 {
		birth ^= uint64(owner.PIDNS) << 31
	}
	start := int64(birth*0x9e3779b97f4a7c15>>1) &^ (1<<ownerBits - 1)
	return rules.Range{Start: start, End: start | (1<<ownerBits - 1)}
}

// ownerRange returns the offset of the notes of an entry's owner. Owners in other tables may share it.
func ownerRange(e *store.Entry) rules.Range {
	at := processRange(&e.Owner).Start | int64(e.Span.Owner)
	return rules.Range{Start: at, End: at}
}

// post adds a note, and returns it with its turn among all notes.
func (s *Site) post(ctx context.Context, waiter *store.Entry, p Place) (n layout.ID, turn uint64, err error) {
	at := ownerRange(waiter)
	note := layout.Span{Start: at.Start, End: at.End}
	if waiter.Span.Flags&layout.Fair != 0 {
		note.Flags = layout.Write
	}
	var refusal error
	var crowded bool
	err = s.Run.Update(ctx, txn.Promptly, func() {
		st := &s.Run.Store
		if refusal = st.Reserve(2); refusal != nil {
			return
		}
		crowded = s.Clerk.ID == 0 && s.Crowded()
		note.Owner = s.Clerk.In(st)
		n = st.AddLock(layout.Notes, &note)
		rest := st.Note(n)
		rest.Waiter, rest.Dev, rest.Ino, rest.Age, rest.Name = p.ID, p.Dev, p.Ino, p.Age, p.Name
		turn = st.Recs[n].Life.Txn()
	})
	if err != nil {
		return 0, 0, err
	} else if crowded {
		s.Sweep(ctx)
	}
	return n, turn, s.Run.Fail(refusal)
}

// notesIn returns up to most of the waits that are noted in a range. Notes later
// than turn are left out, so that only the last wait of a cycle finds it.
func (s *Site) notesIn(ctx context.Context, r rules.Range, turn uint64, most int) (places []Place, err error) {
	c := rules.Claim{Range: r, Space: layout.Notes}
	err = s.Run.Look(ctx, txn.Promptly, func(v *store.View) {
		places = places[:0]
		c.Locks(v, func(n layout.ID) bool {
			if note := v.Note(n); v.Recs[n].Life.Txn() <= turn {
				places = append(places, Place{Address{note.Dev, note.Ino, note.Name}, note.Waiter, note.Age})
			}
			return len(places) < most
		})
	})
	return places, err
}

// anyFair reports whether any sleeping waiter is fair.
func (s *Site) anyFair(ctx context.Context) (fair bool, err error) {
	err = s.Run.Look(ctx, txn.Promptly, func(v *store.View) { fair = v.Root(layout.Notes, layout.HeldWrite) != 0 })
	return fair, err
}
