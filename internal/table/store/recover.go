package store

import (
	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/table/layout"
)

// Recover finishes or undoes the transaction of a holder that died, and rebuilds all derived data.
// Waiters come back without offers, lines or notifications. It can itself be killed and run again.
func (s *Store) Recover() {
	h := s.Header
	if h.Top == 0 || int(h.Top) > len(s.Records) || h.Begun-h.Committed > 1 {
		panic(layout.Damage("its header contradicts itself"))
	}
	recs := s.Records[:h.Top]
	for n := range recs {
		if rec := &recs[n]; s.live(rec.Tag) {
			rec.Tag &^= layout.Deleted
		} else {
			rec.Tag = layout.KindFree
		}
		crash.Point("recover settle")
	}
	h.Begun = h.Committed

	h.Free = 0
	h.Used = uint32(h.Top - 1)
	h.Ranges = 0
	h.Waiters = 0
	h.Owners = 0
	clear(h.Roots[:])
	for n := h.Top - 1; n > 0; n-- {
		kind := recs[n].Tag.Kind()
		if kind == layout.KindFree {
			s.free(n)
			continue
		}
		s.count(kind, 1)
		if kind == layout.KindOwner {
			s.Owner(n).Root = 0
		}
	}
	for n := range h.Top {
		rec := &recs[n]
		if rec.Tag.Kind() == layout.KindWaiter {
			rec.Flags &^= layout.Notified
			rec.Tree = rec.Space().Tree(layout.Waiting)
		}
		if rec.Tag.Kind() >= layout.KindLock {
			s.link(n)
			crash.Point("recover link")
		}
	}
}
