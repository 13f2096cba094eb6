package shm

import (
	"context"
	"os"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/store"
)

// A table tells who blocks a waiter, but not where that blocker waits in turn.
// So each sleeping waiter leaves a note in one more table, which all tables of
// a prefix and a user (or group) share. A note is a one-byte lock at the birth
// of its process, and its other fields point at the waiter. It is a write lock
// if the wait is fair.

// notesSuffix follows the prefix in that table's name.
const notesSuffix = ".waits"

// A place names one wait.
type place struct {
	dev, ino uint64
	id       layout.ID
	age      uint32 // the low bits of the transaction that queued it
}

// waiter returns the wait's record, or nil if the wait is over.
func (p place) waiter(v *store.View) *layout.Span {
	if int(p.id) < len(v.Recs) {
		if s := &v.Recs[p.id]; s.Life&(layout.Dying|3) == layout.KindWaiter && uint32(s.Life.Txn()) == p.age {
			return s
		}
	}
	return nil
}

func noteOffset(birth uint64) int64 { return int64(birth & Infinity) }

// Under reports whether the key is that of a file's table, or of a table of waits, of a prefix.
func (k Key) Under(prefix string) bool {
	return k.Prefix == prefix || k.Prefix == notesKey(prefix, -1).Prefix
}

func notesKey(prefix string, group int) Key {
	// The suffix must fit, and a shorter name only makes more tables share notes.
	key := Key{Prefix: prefix[:min(len(prefix), 64-len(notesSuffix))] + notesSuffix, Ino: uint64(os.Geteuid())}
	if group >= 0 {
		key.Dev, key.Ino = 1, uint64(group)
	}
	return key
}

// openNotes returns the table of notes, which stays open for as long as t does.
func (t *Table) openNotes(ctx context.Context) (*Table, error) {
	t.mu.Lock()
	notes := t.notes
	t.mu.Unlock()
	if notes != nil {
		return notes, nil
	}
	notes, err := join(ctx, notesKey(t.key.Prefix, t.seg.Group), new(string))
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	first := t.notes == nil
	if first {
		t.notes = notes
	}
	t.mu.Unlock()
	if !first {
		notes.Close()
	}
	return notes, nil
}

// post adds a note, and returns it with its turn among all notes.
func (t *Table) post(ctx context.Context, w *waiter) (n layout.ID, turn uint64, err error) {
	at, p := noteOffset(w.o.record.Birth), w.place
	note := piece{Range: Range{at, at}, stamp: stamp{int64(p.dev), w.thread, uint32(p.id)}}
	if w.fair {
		note.flags = layout.Write
	}
	var refusal error
	var crowded bool
	err = t.update(ctx, promptly, func() {
		if refusal = t.reserve(2); refusal != nil {
			return
		}
		crowded = t.keeper == 0 && t.crowded()
		note.owner = t.internalOwner(&t.keeper)
		var s *layout.Span
		n, s = t.addLock(noteSpace, &note)
		s.Watch, s.Bell, turn = p.ino, layout.ID(p.age), s.Life.Txn()
	})
	if err != nil {
		return 0, 0, err
	} else if crowded {
		t.sweep(ctx)
	}
	return n, turn, refusal
}

// waitsOf returns where a thread of a process, or with 0 any of them, waits.
// Notes later than turn are left out, so that only the last wait of a cycle finds it.
func (t *Table) waitsOf(ctx context.Context, birth uint64, thread int32, turn uint64) (places []place, err error) {
	c := claim{Range: Range{noteOffset(birth), noteOffset(birth)}, space: noteSpace}
	err = t.view(ctx, promptly, func(v *store.View) {
		places = places[:0]
		c.locks(v, func(n layout.ID) bool {
			if s := &v.Recs[n]; s.Life.Txn() <= turn && (thread == 0 || s.Thread == 0 || s.Thread == thread) {
				places = append(places, place{uint64(s.Since), s.Watch, layout.ID(s.Mark), uint32(s.Bell)})
			}
			return true
		})
	})
	return places, err
}

// anyFair reports whether any sleeping waiter is fair.
func (t *Table) anyFair(ctx context.Context) (fair bool, err error) {
	err = t.view(ctx, promptly, func(v *store.View) { fair = v.H.Roots[noteSpace.tree(layout.RoleWrite)] != 0 })
	return fair, err
}
