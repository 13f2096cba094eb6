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

// before is the order of a tree: by start, and then the older first.
func before(a, b *span) bool {
	return a.Start < b.Start || a.Start == b.Start && a.Tag.Txn() < b.Tag.Txn()
}

// Insert adds record n to the tree.
func Insert(recs []span, root *id, slot Slot, n id) {
	slot &= 1
	s := &recs[n]
	var parent id
	place := root
	for depth := 0; *place != 0; depth++ {
		if depth > maxDepth {
			panic(errShape)
		}
		parent = *place
		p := &recs[parent]
		side := 1
		if before(s, p) {
			side = 0
		}
		place = &p.Links[slot].Child[side]
	}
	s.Links[slot] = layout.Link{Parent: parent}
	s.Height[slot] = 1
	if slot == Intervals {
		s.MaxEnd = s.End
		s.SoleOwner = s.Owner
	}
	*place = n
	crash.Point("tree insert")
	if parent != 0 {
		repair(recs, root, slot, parent)
	}
}

// Remove takes record n out of the tree.
func Remove(recs []span, root *id, slot Slot, n id) {
	slot &= 1
	s := &recs[n]
	link := &s.Links[slot]
	if link.Child[0] == 0 || link.Child[1] == 0 {
		replace(recs, root, slot, n, link.Child[0]|link.Child[1])
		crash.Point("tree remove")
		if link.Parent != 0 {
			repair(recs, root, slot, link.Parent)
		}
		return
	}
	// The successor leaves the tree and comes back in n's place. It takes n's
	// summary too, so that repair sees what has changed for the ancestors.
	next := link.Child[1]
	for depth := 0; recs[next].Links[slot].Child[0] != 0; depth++ {
		if depth > maxDepth {
			panic(errShape)
		}
		next = recs[next].Links[slot].Child[0]
	}
	Remove(recs, root, slot, next)
	successor := &recs[next]
	replace(recs, root, slot, n, next)
	successor.Links[slot].Child = link.Child
	for _, child := range link.Child {
		if child != 0 {
			recs[child].Links[slot].Parent = next
		}
	}
	successor.Height[slot] = s.Height[slot]
	if slot == Intervals {
		successor.MaxEnd = s.MaxEnd
		successor.SoleOwner = s.SoleOwner
	}
	repair(recs, root, slot, next)
}

// replace hangs record with, which may be 0, where old hangs.
func replace(recs []span, root *id, slot Slot, old, with id) {
	parent := recs[old].Links[slot].Parent
	place := root
	if parent != 0 {
		children := &recs[parent].Links[slot].Child
		if place = &children[0]; *place != old {
			place = &children[1]
		}
	}
	if *place != old {
		panic(errShape)
	}
	*place = with
	if with != 0 {
		recs[with].Links[slot].Parent = parent
	}
}

// summary is what a record knows of its subtree. balance is the height on the
// right less the height on the left.
type summary struct {
	maxEnd    int64
	soleOwner id
	height    uint8
	balance   int8
}

// summarize computes a record's summary from those of its children.
func summarize(recs []span, slot Slot, s *span) summary {
	slot &= 1
	sum := summary{maxEnd: s.End, soleOwner: s.Owner}
	var left, right uint8
	if child := s.Links[slot].Child[0]; child != 0 {
		k := &recs[child]
		left = k.Height[slot]
		sum.maxEnd = max(sum.maxEnd, k.MaxEnd)
		if k.SoleOwner != sum.soleOwner {
			sum.soleOwner = 0
		}
	}
	if child := s.Links[slot].Child[1]; child != 0 {
		k := &recs[child]
		right = k.Height[slot]
		sum.maxEnd = max(sum.maxEnd, k.MaxEnd)
		if k.SoleOwner != sum.soleOwner {
			sum.soleOwner = 0
		}
	}
	sum.height = max(left, right) + 1
	sum.balance = int8(right - left)
	return sum
}

func (sum summary) stored(slot Slot, s *span) bool {
	return s.Height[slot] == sum.height && (slot != Intervals || s.MaxEnd == sum.maxEnd && s.SoleOwner == sum.soleOwner)
}

func (sum summary) store(slot Slot, s *span) {
	s.Height[slot] = sum.height
	if slot == Intervals {
		s.MaxEnd = sum.maxEnd
		s.SoleOwner = sum.soleOwner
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
		parent := s.Links[slot].Parent
		switch sum := summarize(recs, slot, s); {
		case sum.balance > 1:
			rebalance(recs, root, slot, n, 1)
		case sum.balance < -1:
			rebalance(recs, root, slot, n, 0)
		case sum.stored(slot, s):
			return
		default:
			sum.store(slot, s)
		}
		n = parent
	}
}

// rebalance rotates a subtree that is too high on one side.
func rebalance(recs []span, root *id, slot Slot, n id, heavy int) {
	child := recs[n].Links[slot].Child[heavy]
	if balance := summarize(recs, slot, &recs[child]).balance; balance != 0 && (balance > 0) != (heavy == 1) {
		rotate(recs, root, slot, child, 1-heavy)
	}
	rotate(recs, root, slot, n, heavy)
}

// rotate lifts n's child on the given side into n's place.
func rotate(recs []span, root *id, slot Slot, n id, side int) {
	low := &recs[n]
	child := low.Links[slot].Child[side]
	high := &recs[child]
	replace(recs, root, slot, n, child)
	crash.Point("tree rotate")
	inner := high.Links[slot].Child[1-side]
	low.Links[slot].Child[side] = inner
	if inner != 0 {
		recs[inner].Links[slot].Parent = n
	}
	high.Links[slot].Child[1-side] = n
	low.Links[slot].Parent = child
	summarize(recs, slot, low).store(slot, low)
	summarize(recs, slot, high).store(slot, high)
}
