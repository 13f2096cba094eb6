// Package tree keeps AVL trees of records, ordered by start and then by age.
//
// A record can be in two trees at once, one for each Slot. A tree in slot
// Intervals also knows each subtree's greatest end and sole owner, which lets
// a search skip what cannot conflict.
//
// The records are shared with other processes and may be garbage: every loop
// is bounded, and a broken tree panics with layout.Damage or an index error.
package tree

import (
	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/table/layout"
)

// Slot selects one of a record's two sets of links.
type Slot uint8

// The slots.
const (
	Intervals Slot = iota
	Owned
)

// maxDepth exceeds the height of an AVL tree of layout.MaxRecords.
const maxDepth = 40

const errShape = layout.Damage("a tree's links disagree")

type (
	id   = layout.ID
	span = layout.Span
)

func before(a, b *span) bool {
	return a.Start < b.Start || a.Start == b.Start && a.Life.Txn() < b.Life.Txn()
}

// Insert adds record n to the tree.
func Insert(recs []span, root *id, slot Slot, n id) {
	slot &= 1
	s := &recs[n]
	var up id
	place := root
	for depth := 0; *place != 0; depth++ {
		if depth > maxDepth {
			panic(errShape)
		}
		up = *place
		p := &recs[up]
		side := 1
		if before(s, p) {
			side = 0
		}
		place = &p.Links[slot].Kid[side]
	}
	s.Links[slot] = layout.Link{Up: up}
	s.Height[slot] = 1
	if slot == Intervals {
		s.Reach, s.Sole = s.End, s.Owner
	}
	*place = n
	crash.Point("tree insert")
	if up != 0 {
		repair(recs, root, slot, up)
	}
}

// Remove takes record n out of the tree.
func Remove(recs []span, root *id, slot Slot, n id) {
	slot &= 1
	s := &recs[n]
	link := &s.Links[slot]
	if link.Kid[0] == 0 || link.Kid[1] == 0 {
		replace(recs, root, slot, n, link.Kid[0]|link.Kid[1])
		crash.Point("tree remove")
		if link.Up != 0 {
			repair(recs, root, slot, link.Up)
		}
		return
	}
	// The successor leaves the tree and comes back in n's place. It takes n's
	// summary too, so that repair sees what has changed for the ancestors.
	next := link.Kid[1]
	for depth := 0; recs[next].Links[slot].Kid[0] != 0; depth++ {
		if depth > maxDepth {
			panic(errShape)
		}
		next = recs[next].Links[slot].Kid[0]
	}
	Remove(recs, root, slot, next)
	heir := &recs[next]
	replace(recs, root, slot, n, next)
	heir.Links[slot].Kid = link.Kid
	for _, kid := range link.Kid {
		if kid != 0 {
			recs[kid].Links[slot].Up = next
		}
	}
	heir.Height[slot] = s.Height[slot]
	if slot == Intervals {
		heir.Reach, heir.Sole = s.Reach, s.Sole
	}
	repair(recs, root, slot, next)
}

// replace hangs record with, which may be 0, where old hangs.
func replace(recs []span, root *id, slot Slot, old, with id) {
	up := recs[old].Links[slot].Up
	place := root
	if up != 0 {
		kids := &recs[up].Links[slot].Kid
		if place = &kids[0]; *place != old {
			place = &kids[1]
		}
	}
	if *place != old {
		panic(errShape)
	}
	*place = with
	if with != 0 {
		recs[with].Links[slot].Up = up
	}
}

// summary is what a record knows of its subtree. lean is the height on the
// right less the height on the left.
type summary struct {
	reach  int64
	sole   id
	height uint8
	lean   int8
}

func summarize(recs []span, slot Slot, s *span) summary {
	slot &= 1
	sum := summary{reach: s.End, sole: s.Owner}
	var left, right uint8
	if kid := s.Links[slot].Kid[0]; kid != 0 {
		k := &recs[kid]
		left, sum.reach = k.Height[slot], max(sum.reach, k.Reach)
		if k.Sole != sum.sole {
			sum.sole = 0
		}
	}
	if kid := s.Links[slot].Kid[1]; kid != 0 {
		k := &recs[kid]
		right, sum.reach = k.Height[slot], max(sum.reach, k.Reach)
		if k.Sole != sum.sole {
			sum.sole = 0
		}
	}
	sum.height, sum.lean = max(left, right)+1, int8(right-left)
	return sum
}

func (sum summary) stored(slot Slot, s *span) bool {
	return s.Height[slot] == sum.height && (slot != Intervals || s.Reach == sum.reach && s.Sole == sum.sole)
}

func (sum summary) store(slot Slot, s *span) {
	s.Height[slot] = sum.height
	if slot == Intervals {
		s.Reach, s.Sole = sum.reach, sum.sole
	}
}

// repair restores balance and summaries from n upwards, for as far as they change.
func repair(recs []span, root *id, slot Slot, n id) {
	slot &= 1
	for depth := 0; n != 0; depth++ {
		if depth > maxDepth {
			panic(errShape)
		}
		s := &recs[n]
		up := s.Links[slot].Up
		switch sum := summarize(recs, slot, s); {
		case sum.lean > 1:
			rebalance(recs, root, slot, n, 1)
		case sum.lean < -1:
			rebalance(recs, root, slot, n, 0)
		case sum.stored(slot, s):
			return
		default:
			sum.store(slot, s)
		}
		n = up
	}
}

func rebalance(recs []span, root *id, slot Slot, n id, heavy int) {
	kid := recs[n].Links[slot].Kid[heavy]
	if lean := summarize(recs, slot, &recs[kid]).lean; lean != 0 && (lean > 0) != (heavy == 1) {
		rotate(recs, root, slot, kid, 1-heavy)
	}
	rotate(recs, root, slot, n, heavy)
}

// rotate lifts n's child on the given side into n's place.
func rotate(recs []span, root *id, slot Slot, n id, side int) {
	low := &recs[n]
	kid := low.Links[slot].Kid[side]
	high := &recs[kid]
	replace(recs, root, slot, n, kid)
	crash.Point("tree rotate")
	inner := high.Links[slot].Kid[1-side]
	low.Links[slot].Kid[side] = inner
	if inner != 0 {
		recs[inner].Links[slot].Up = n
	}
	high.Links[slot].Kid[1-side] = n
	low.Links[slot].Up = kid
	summarize(recs, slot, low).store(slot, low)
	summarize(recs, slot, high).store(slot, high)
}
