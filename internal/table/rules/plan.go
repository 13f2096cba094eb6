package rules

import (
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/tree"
)

// Stamp is what a new lock records of the moment that it was taken.
type Stamp struct {
	Since int64
	Label uint32
}

// A piece is a lock that is about to be written.
type piece struct {
	Range
	Stamp
	owner layout.ID
	epoch uint32
	flags uint8
}

func pieceOf(s *layout.Span) piece {
	return piece{RangeOf(s), Stamp{s.Since, s.Label}, s.Owner, s.Epoch, s.Flags}
}

// within returns the part of a piece that lies from start to end.
func (p piece) within(start, end int64) piece {
	p.Range = Range{max(p.Start, start), min(p.End, end)}
	return p
}

// joins reports whether two neighbouring pieces can become one.
func (p *piece) joins(q *piece) bool {
	return p.owner == q.owner && p.flags == q.flags && p.epoch == q.epoch && p.Label == q.Label
}

// Plan is a change worked out in full before any of it is made, so that it can
// be refused whole for want of room. Its zero value is empty.
type Plan struct {
	deleted []layout.ID
	added   []piece
	// Relaxes says that some byte may become easier to lock.
	Relaxes bool
}

// Reset empties the plan.
func (p *Plan) Reset() {
	if cap(p.deleted) > 4096 || cap(p.added) > 4096 {
		*p = Plan{}
	}
	p.deleted = p.deleted[:0]
	p.added = p.added[:0]
	p.Relaxes = false
}

// add appends a piece, merging it into the one before if it can.
func (p *Plan) add(next piece) {
	if n := len(p.added); n > 0 {
		if last := &p.added[n-1]; last.End == next.Start-1 && last.joins(&next) {
			last.End = next.End
			last.Since = min(last.Since, next.Since)
			return
		}
	}
	p.added = append(p.added, next)
}

// cut replaces lock n by what lies outside the range, around middle if that is not nil.
func (p *Plan) cut(n layout.ID, old *piece, r Range, middle *piece) {
	p.deleted = append(p.deleted, n)
	if old.Start < r.Start {
		p.add(old.within(0, r.Start-1))
	}
	if middle != nil {
		p.add(middle.within(r.Start, r.End))
	}
	if old.End > r.End {
		p.add(old.within(r.End+1, Infinity))
	}
	p.Relaxes = p.Relaxes || middle == nil || old.flags&^middle.flags&layout.Write != 0
}

// Lock plans to give the claim's owner its range.
func (p *Plan) Lock(v *store.View, c *Claim, now Stamp) {
	owner := v.Owner(c.Owner)
	fresh := piece{c.Range, now, c.Owner, owner.Epoch, c.Flags()}
	next := c.Start
	done := false // bytes from next on are yet to be filled, unless done
	// The search is one byte wider on each side, for neighbours that merge.
	tree.Disjoint(v.Records, owner.Root, c.Start-1, min(c.End, Infinity-1)+1, func(n layout.ID) bool {
		old := pieceOf(&v.Records[n])
		if !done && old.Start > next {
			p.add(fresh.within(next, old.Start-1))
			next = old.Start
			done = old.Start > c.End
		}
		if old.End >= c.Start && old.Start <= c.End {
			converted := fresh
			converted.Range = old.Range
			if old.epoch == fresh.epoch { // a conversion keeps the lock's age
				converted.Stamp = old.Stamp
			}
			p.cut(n, &old, c.Range, &converted)
			next = old.End + 1
			done = old.End >= c.End
		} else if old.joins(&fresh) {
			p.deleted = append(p.deleted, n)
			p.add(old)
		}
		return true
	})
	if !done {
		p.add(fresh.within(next, c.End))
	}
}

// Unlock plans to take the claim's range from its owner.
func (p *Plan) Unlock(v *store.View, c *Claim) {
	if c.Owner == 0 {
		return
	}
	tree.Disjoint(v.Records, v.Owner(c.Owner).Root, c.Start, c.End, func(n layout.ID) bool {
		old := pieceOf(&v.Records[n])
		p.cut(n, &old, c.Range, nil)
		return true
	})
}

// LockRelated plans to convert what the other owners in the claim's set have in its range, and to
// take over what has been abandoned or left behind there.
func (p *Plan) LockRelated(v *store.View, c *Claim) {
	c.Locks(v, func(n layout.ID) bool {
		s := &v.Records[n]
		old := pieceOf(s)
		relation := c.Relation(v, s)
		switch {
		case relation == Inherits || relation == SameOwner && c.takesOver(v.Owner(s.Owner)):
			p.cut(n, &old, c.Range, nil)
		case relation == SameOwner && s.Writes() != c.Write:
			converted := old
			converted.flags ^= layout.Write
			p.cut(n, &old, c.Range, &converted)
		}
		return true
	})
}

// UnlockRelated plans to take the claim's range from the owners that are related to it.
func (p *Plan) UnlockRelated(v *store.View, c *Claim) {
	c.Locks(v, func(n layout.ID) bool {
		if old := pieceOf(&v.Records[n]); c.Relation(v, &v.Records[n]) != Unrelated {
			p.cut(n, &old, c.Range, nil)
		}
		return true
	})
}

// Copy plans to make one owner a co-owner of each of another's locks.
func (p *Plan) Copy(v *store.View, from, to layout.ID) {
	tree.Disjoint(v.Records, v.Owner(from).Root, 0, Infinity, func(n layout.ID) bool {
		lock := pieceOf(&v.Records[n])
		lock.owner = to
		lock.epoch = v.Owner(to).Epoch
		p.added = append(p.added, lock)
		return true
	})
}

// Grant carries out a plan that adds locks, or changes nothing.
func (p *Plan) Grant(st *store.Store, space layout.Space) error {
	if more := len(p.added) - len(p.deleted); more > 0 && int(st.Header.Ranges)+more > store.MaxRanges {
		return store.Limit(store.MaxRanges, "ranges")
	}
	if err := st.Reserve(len(p.added)); err != nil {
		return err
	}
	return p.Release(st, space)
}

// Release carries out an unlock, which no limit holds back, or changes nothing.
func (p *Plan) Release(st *store.Store, space layout.Space) error {
	if err := st.ReserveForUnlock(len(p.added)); err != nil {
		return err
	}
	for _, n := range p.deleted {
		st.Delete(n)
	}
	for i := range p.added {
		m := &p.added[i]
		st.AddLock(space, &layout.Span{Start: m.Start, End: m.End, Owner: m.owner, Flags: m.flags, Epoch: m.epoch, Since: m.Since, Label: m.Label})
	}
	return nil
}
