package shm

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/tree"
)

// A piece is a lock that is about to be written.
type piece struct {
	Range
	owner layout.ID
	flags uint8
	stamp
}

// A stamp says when and by which thread a lock was taken.
type stamp struct {
	since  int64
	thread int32
	mark   uint32
}

func pieceOf(s *layout.Span) piece {
	return piece{rangeOf(s), s.Owner, s.Flags, stamp{s.Since, s.Thread, s.Mark}}
}

func (p piece) within(start, end int64) piece {
	p.Range = Range{max(p.Start, start), min(p.End, end)}
	return p
}

// joins reports whether two neighbouring pieces can become one and lose nothing
// that the fork guard or deadlock detection needs.
func (p *piece) joins(q *piece) bool {
	return p.owner == q.owner && p.flags == q.flags && p.thread == q.thread && p.mark == q.mark
}

// A plan is a change worked out in full before any of it is made, so that it
// can be refused whole for want of room.
type plan struct {
	gone    []layout.ID
	made    []piece
	shared  []Range // what the requester has by inheritance, and so does not take
	relaxed bool    // some byte may become easier to lock
}

func (p *plan) reset() {
	if cap(p.gone) > 4096 || cap(p.made) > 4096 {
		*p = plan{}
	}
	p.gone, p.made, p.shared, p.relaxed = p.gone[:0], p.made[:0], p.shared[:0], false
}

// add appends a piece, merging it into the one before if it can.
func (p *plan) add(next piece) {
	if n := len(p.made); n > 0 {
		if last := &p.made[n-1]; last.End == next.Start-1 && last.joins(&next) {
			last.End = next.End
			// A marked lock is shared only with children born after all of it was taken.
			if next.mark != 0 {
				last.since = max(last.since, next.since)
			} else {
				last.since = min(last.since, next.since)
			}
			return
		}
	}
	p.made = append(p.made, next)
}

// fill adds the part of fresh from start to end, less what is shared.
func (p *plan) fill(fresh *piece, start, end int64) {
	for _, hole := range p.shared {
		if hole.End < start || hole.Start > end {
			continue
		}
		if hole.Start > start {
			p.add(fresh.within(start, hole.Start-1))
		}
		if hole.End >= end {
			return
		}
		start = hole.End + 1
	}
	p.add(fresh.within(start, end))
}

// cut replaces lock n by what lies outside the range, around middle if that is not nil.
func (p *plan) cut(n layout.ID, old *piece, r Range, middle *piece) {
	p.gone = append(p.gone, n)
	if old.Start < r.Start {
		p.add(old.within(0, r.Start-1))
	}
	if middle != nil {
		p.add(middle.within(r.Start, r.End))
	}
	if old.End > r.End {
		p.add(old.within(r.End+1, Infinity))
	}
	p.relaxed = p.relaxed || middle == nil || old.flags&^middle.flags&layout.Write != 0
}

// set gives the claim's range its new type, or none if unlock is true.
func (t *Table) set(c *claim, unlock bool, now stamp) error {
	t.plan.reset()
	if t.hasKin(c) {
		t.planKin(c, unlock)
	}
	if c.owner != 0 {
		t.planOwn(c, unlock, now)
	}
	if err := t.apply(c.space, unlock); err != nil {
		return err
	}
	if t.plan.relaxed {
		t.offer(c.space, c.Range, 0)
	}
	return nil
}

func (t *Table) planKin(c *claim, unlock bool) {
	p, v := &t.plan, &t.st.View
	c.locks(v, func(n layout.ID) bool {
		s := &v.Recs[n]
		old, kin := pieceOf(s), c.relation(v, s)
		switch {
		case kin == stranger:
		case unlock || kin == abandoned:
			p.cut(n, &old, c.Range, nil)
		case writes(s) != c.write:
			converted := old
			converted.flags ^= layout.Write
			p.cut(n, &old, c.Range, &converted)
		}
		if kin == inherited {
			p.shared = append(p.shared, old.Range)
		}
		return true
	})
	slices.SortFunc(p.shared, func(a, b Range) int { return cmp.Compare(a.Start, b.Start) })
}

func (t *Table) planOwn(c *claim, unlock bool, now stamp) {
	p, recs, owner := &t.plan, t.st.Recs, t.st.Owner(c.owner)
	fresh := piece{c.Range, c.owner, c.flags(), now}
	next, done := c.Start, unlock // bytes from next on are yet to be filled, unless done
	// The search is one byte wider on each side, for neighbours that merge.
	tree.Disjoint(recs, owner.Root, c.Start-1, min(c.End, Infinity-1)+1, func(n layout.ID) bool {
		old := pieceOf(&recs[n])
		if !done && old.Start > next {
			p.fill(&fresh, next, old.Start-1)
			next, done = old.Start, old.Start > c.End
		}
		switch {
		case old.End < c.Start || old.Start > c.End:
			if !unlock && old.joins(&fresh) {
				p.gone = append(p.gone, n)
				p.add(old)
			}
		case unlock:
			p.cut(n, &old, c.Range, nil)
		default:
			// A conversion keeps the lock's age, and with it whoever inherited it.
			kept := fresh
			if kept.Range = old.Range; old.since > owner.ClosedAt {
				kept.since, kept.mark = old.since, old.mark
			}
			p.cut(n, &old, c.Range, &kept)
			next, done = old.End+1, old.End >= c.End
		}
		return true
	})
	if !done {
		p.fill(&fresh, next, c.End)
	}
}

// apply carries the plan out, or changes nothing.
func (t *Table) apply(where space, unlock bool) error {
	p := &t.plan
	if unlock {
		if err := t.st.Reserve(len(p.made)); err != nil {
			return t.fail(err)
		}
	} else if more := len(p.made) - len(p.gone); more > 0 && int(t.st.H.Ranges)+more > maxRanges {
		return t.fail(fmt.Errorf("it has %d ranges, which is the limit", maxRanges))
	} else if err := t.reserve(len(p.made)); err != nil {
		return err
	}
	for _, n := range p.gone {
		t.st.Delete(n)
	}
	for i := range p.made {
		t.addLock(where, &p.made[i])
	}
	return nil
}

// addLock needs one reserved record.
func (t *Table) addLock(where space, p *piece) (layout.ID, *layout.Span) {
	n, s := t.st.Add(layout.KindLock)
	s.Start, s.End, s.Owner, s.Flags = p.Start, p.End, p.owner, p.flags
	s.Since, s.Thread, s.Mark = p.since, p.thread, p.mark
	s.Tree = where.tree(layout.RoleRead)
	if writes(s) {
		s.Tree = where.tree(layout.RoleWrite)
	}
	t.st.Link(n)
	return n, s
}
