package tree

import "github.com/rlfs/rlfs/internal/table/layout"

// Overlaps calls visit, in order, for each record of an Intervals tree that
// touches start..end and is not skip's. It stops, and returns false, when
// visit does. visit must not change the tree.
func Overlaps(recs []span, root id, start, end int64, skip id, visit func(id) bool) bool {
	if root == 0 {
		return true
	}
	w := walk{recs: recs, start: start, end: end, skip: skip}
	return w.intervals(root, 0, 0, visit)
}

// Disjoint is Overlaps for an Owned tree whose records do not overlap each other.
func Disjoint(recs []span, root id, start, end int64, visit func(id) bool) bool {
	if root == 0 {
		return true
	}
	w := walk{recs: recs, start: start, end: end}
	return w.owned(root, 0, 0, visit)
}

// A walk is one search of a tree.
type walk struct {
	recs       []span
	start, end int64
	skip       id
}

// enter proves that n is reached by one path only, so that no walk of garbage
// takes longer than the table is large.
func (w *walk) enter(slot Slot, n, parent id, depth int) *span {
	s := &w.recs[n]
	link := &s.Links[slot]
	if link.Parent != parent || depth > maxDepth || s.Tag.Kind() < layout.KindLock || link.Child[0] == link.Child[1] && link.Child[0] != 0 {
		panic(errShape)
	}
	return s
}

// intervals visits the overlapping records of a subtree, in order. It skips a subtree that ends
// before the range, or that is all skip's. It recurses to the left and loops to the right.
func (w *walk) intervals(n, parent id, depth int, visit func(id) bool) bool {
	for ; n != 0; depth++ {
		s := w.enter(Intervals, n, parent, depth)
		if s.MaxEnd < w.start || w.skip != 0 && s.SoleOwner == w.skip {
			break
		}
		children := s.Links[Intervals].Child
		if s.Start > w.end {
			parent = n
			n = children[0]
			continue
		}
		if children[0] != 0 && w.recs[children[0]].MaxEnd >= w.start && !w.intervals(children[0], n, depth+1, visit) {
			return false
		}
		if s.End >= w.start && s.Owner != w.skip && !visit(n) {
			return false
		}
		parent = n
		n = children[1]
	}
	return true
}

// owned is intervals for an Owned tree, in which the order of the starts is also that of the ends.
func (w *walk) owned(n, parent id, depth int, visit func(id) bool) bool {
	for ; n != 0; depth++ {
		s := w.enter(Owned, n, parent, depth)
		children := s.Links[Owned].Child
		if s.Start > w.end {
			parent = n
			n = children[0]
			continue
		}
		if s.End >= w.start && (!w.owned(children[0], n, depth+1, visit) || !visit(n)) {
			return false
		}
		parent = n
		n = children[1]
	}
	return true
}

// Check visits every record in order, and panics with layout.Damage if the
// tree's order, balance or summaries are wrong.
func Check(recs []span, root id, slot Slot, visit func(id)) {
	w := walk{recs: recs}
	var last *span
	var check func(n, parent id, depth int)
	check = func(n, parent id, depth int) {
		if n == 0 {
			return
		}
		s := w.enter(slot, n, parent, depth)
		check(s.Links[slot].Child[0], n, depth+1)
		if last != nil && before(s, last) {
			panic(layout.Damage("a tree is out of order"))
		}
		last = s
		visit(n)
		check(s.Links[slot].Child[1], n, depth+1)
		if sum := summarize(recs, slot, s); !sum.stored(slot, s) || sum.balance < -1 || sum.balance > 1 {
			panic(layout.Damage("a tree's balance or summary is wrong"))
		}
	}
	check(root, 0, 0)
}

// Lowest returns the first record of an Owned tree that is not empty.
func Lowest(recs []span, root id) id {
	for range maxDepth {
		child := recs[root].Links[Owned].Child[0]
		if child == 0 {
			return root
		}
		root = child
	}
	panic(errShape)
}
