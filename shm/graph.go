package shm

import (
	"context"
	"errors"
	"slices"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/segment"
	"github.com/rlfs/rlfs/shm/internal/store"
)

// A hop is one wait of a cycle, and what it waits for.
type hop struct {
	table           *Table
	place           place
	waiter, blocker entry
}

// queued reports whether the wait is only for its turn in a fair queue.
func (h hop) queued() bool { return h.blocker.span.Life.Kind() == layout.KindWaiter }

func (h hop) same(other hop) bool {
	a, b := &h.blocker.span, &other.blocker.span
	return h.place == other.place && a.Owner == b.Owner && a.Since == b.Since
}

// A graph reads the waits that one wait depends on, across tables.
type graph struct {
	ctx         context.Context
	home, notes *Table
	turn        uint64
	from        place
	tables      map[Key]*Table
}

func (g *graph) close() {
	for _, t := range g.tables {
		if t != nil {
			t.Close()
		}
	}
}

// table returns nil for a table that is gone or closed to this user.
func (g *graph) table(p place) *Table {
	key := Key{g.home.key.Prefix, p.dev, p.ino}
	if key == g.home.key {
		return g.home
	}
	t, known := g.tables[key]
	if !known {
		if g.tables == nil {
			g.tables = map[Key]*Table{}
		}
		t, _ = Find(g.ctx, key)
		g.tables[key] = t
	}
	return t
}

// A node is a wait, and whether the way to it led through a fair queue.
type node struct {
	place  place
	queued bool
}

// hops returns one hop for each thread or process that a wait waits for.
func (g *graph) hops(at node, queues bool) (hops []hop, err error) {
	p := at.place
	t := g.table(p)
	if t == nil {
		return nil, nil
	}
	err = t.view(g.ctx, promptly, func(v *store.View) {
		hops = hops[:0]
		s := p.waiter(v)
		if s == nil || !queues && s.Flags&layout.Detect == 0 {
			return
		}
		c, waiter := claimOf(v, s), entryOf(v, p.id)
		seen := map[[2]uint32]bool{}
		c.blockers(v, func(n layout.ID) {
			if actor := [2]uint32{uint32(v.Recs[n].Owner), uint32(v.Recs[n].Thread)}; !seen[actor] {
				seen[actor] = true
				if h := (hop{t, p, waiter, entryOf(v, n)}); h.counts(at.queued) {
					hops = append(hops, h)
				}
			}
		})
		if queues && c.fair {
			for _, n := range c.distinctAhead(v) {
				hops = append(hops, hop{t, p, waiter, entryOf(v, n)})
			}
		}
	})
	if err != nil && t != g.home && !errors.Is(err, segment.ErrBusy) && g.ctx.Err() == nil {
		return nil, nil // the damage of another file is not this wait's failure
	}
	return hops, err
}

// counts reports whether the blocker's release depends on its taker's own waits.
func (h *hop) counts(queued bool) bool {
	owner := &h.blocker.owner
	if owner.Birth == 0 || owner.Flags&layout.Left != 0 {
		return false
	}
	// Within one process only threads can be told apart. To pass a queue in error does no harm.
	return queued || owner.Birth != h.waiter.owner.Birth || h.blocker.span.Thread != 0 && h.waiter.span.Thread != 0
}

// anyCycle prefers a deadlock to a cycle that passing a queue would break.
func (g *graph) anyCycle() ([]hop, error) {
	if cycle, err := g.cycle(false); cycle != nil || err != nil {
		return cycle, err
	} else if fair, err := g.notes.anyFair(g.ctx); !fair {
		return nil, err
	}
	return g.cycle(true)
}

// cycle returns the shortest cycle through the graph's own wait, or nil. With
// queues, it returns only one that runs through a fair queue.
func (g *graph) cycle(queues bool) ([]hop, error) {
	type actor struct {
		birth  uint64
		thread int32
		queued bool
	}
	type step struct {
		hop  *hop
		from node
	}
	start, goal := node{g.from, false}, node{g.from, queues}
	came, asked := map[node]step{}, map[actor]bool{}
	for todo := []node{start}; len(todo) > 0; todo = todo[1:] {
		hops, err := g.hops(todo[0], queues)
		if err != nil {
			return nil, err
		}
		for i := range hops {
			h := &hops[i]
			if a := (actor{h.blocker.owner.Birth, h.blocker.span.Thread, todo[0].queued}); !h.queued() {
				if asked[a] {
					continue
				}
				asked[a] = true
			}
			places, err := g.next(h)
			if err != nil {
				return nil, err
			}
			for _, p := range places {
				to := node{p, todo[0].queued || h.queued()}
				if to == goal {
					cycle := []hop{*h}
					for at := todo[0]; at != start; at = came[at].from {
						cycle = append(cycle, *came[at].hop)
					}
					slices.Reverse(cycle)
					return cycle, nil
				}
				if _, seen := came[to]; !seen && to != start {
					came[to] = step{h, todo[0]}
					todo = append(todo, to)
				}
			}
		}
	}
	return nil, nil
}

// next returns the waits that must end before the hop's blocker can give way.
func (g *graph) next(h *hop) ([]place, error) {
	if b := &h.blocker; h.queued() {
		return []place{{h.place.dev, h.place.ino, b.id, uint32(b.span.Life.Txn())}}, nil
	}
	return g.notes.waitsOf(g.ctx, h.blocker.owner.Birth, h.blocker.span.Thread, g.turn)
}

// stands makes sure of a cycle that was read one table at a time. If each wait
// is still there, all were there throughout, and nobody could release anything.
func (g *graph) stands(cycle []hop) (bool, error) {
	for i := range cycle {
		h := &cycle[i]
		for _, e := range []*entry{&h.waiter, &h.blocker} {
			if reaped, err := h.table.reapIfDead(g.ctx, promptly, e); reaped || err != nil {
				return false, err
			}
		}
		var there bool
		err := h.table.view(g.ctx, promptly, func(v *store.View) {
			there = h.place.waiter(v) != nil && v.Recs[h.blocker.id].Life == h.blocker.span.Life
		})
		if !there || err != nil {
			return false, err
		}
	}
	return true, nil
}
