package waits

import (
	"context"
	"errors"
	"math"
	"slices"

	"github.com/rlfs/rlfs/internal/table/cycle"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/queue"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// A hop is one wait of a cycle, and what it waits for: a lock, or its turn in a fair queue.
type hop struct {
	place           Place
	waiter, blocker store.Entry
}

func (h *hop) queued() bool { return h.blocker.Waits() }

// A node is a wait, and whether the way to it led through a fair queue.
type node struct {
	place  Place
	queued bool
}

// A graph reads the waits that one wait depends on, across tables.
type graph struct {
	*Detector
	ctx      context.Context
	visits   map[Address]*Site
	followed int // waits read so far
}

func (g *graph) close() {
	for _, site := range g.visits {
		if site != nil {
			site.Run.Release()
		}
	}
}

// site returns nil for a table that is gone or closed to this user.
func (g *graph) site(at Address) *Site {
	if at == g.Home.Address {
		return g.Home
	}
	if _, known := g.visits[at]; !known {
		if g.visits == nil {
			g.visits = map[Address]*Site{}
		}
		g.visits[at] = g.Visit(at)
	}
	return g.visits[at]
}

// A reading says which waits keep a lock from being released. queued is as in node.
type reading func(g *graph, h *hop, queued bool) (notes rules.Range, holds bool)

// certainly follows only a lock that cannot be released while the wait lasts.
// In the library that is one whose File itself waits. On a mount it is one whose
// process waits with its only thread.
func certainly(g *graph, h *hop, _ bool) (rules.Range, bool) {
	blocker, mounted := &h.blocker.Owner, g.Waiter.Owner.Mount != 0
	if !mounted {
		return ownerRange(&h.blocker), blocker.Mount == 0
	}
	notes := processRange(blocker)
	some, _ := g.notes.notesIn(g.ctx, notes, g.turn, 1)
	return notes, len(some) > 0 && live.ProcessOf(blocker).Stat().Threads == 1
}

// probably takes each process as one flow of control, as Linux does for classic
// locks. To pass a queue in error does no harm, so there anything counts.
func probably(_ *graph, h *hop, queued bool) (rules.Range, bool) {
	waiter, blocker := &h.waiter.Owner, &h.blocker.Owner
	notes := processRange(blocker)
	return notes, queued || waiter.Flags&blocker.Flags&layout.Classic != 0 && notes != processRange(waiter)
}

// find returns the shortest cycle through the graph's own wait, or nil. It
// prefers a deadlock to a cycle that passing a queue would break.
func (g *graph) find(read reading) ([]*hop, error) {
	start := node{g.place, false}
	hops, err := cycle.Find(start, start, g.edges(read, deadlockHops))
	// Goroutines of one program that wait for each other are that program's business.
	private := g.Waiter.Owner.Mount == 0 && !slices.ContainsFunc(hops, func(h *hop) bool { return h.waiter.Owner.Session != g.Home.Session })
	if err != nil || hops != nil && !private {
		return hops, err
	} else if fair, err := g.notes.anyFair(g.ctx); !fair {
		return nil, err
	}
	return cycle.Find(start, node{g.place, true}, g.edges(read, queueHops))
}

// deadlockHops visits a lock of each owner that blocks waiter n, if that counts towards deadlocks.
func deadlockHops(v *store.View, n layout.ID, visit func(layout.ID)) {
	if v.Recs[n].Flags&layout.Detect != 0 {
		lockHops(v, n, visit)
	}
}

// queueHops visits a lock of each owner that blocks waiter n, and the waiters that it lets go first.
func queueHops(v *store.View, n layout.ID, visit func(layout.ID)) {
	lockHops(v, n, visit)
	turn := queue.TurnOf(v, n)
	turn.QueuedBehind(v, func(ahead layout.ID) bool {
		// One that waits for no more than this one does leads nowhere new.
		if s := &v.Recs[ahead]; !turn.Write || s.Start < turn.Start || s.End > turn.End {
			visit(ahead)
		}
		return true
	})
}

func lockHops(v *store.View, n layout.ID, visit func(layout.ID)) {
	c, seen := rules.ClaimOf(v, &v.Recs[n]), map[layout.ID]bool{}
	c.Blockers(v, func(lock layout.ID) bool {
		id := v.Recs[lock].Owner
		// A lock that its taker has left may be another process's to release.
		if owner := v.Owner(id); !seen[id] && owner.Birth != 0 && owner.Flags&layout.Left == 0 {
			seen[id] = true
			visit(lock)
		}
		return true
	})
}

type edge = cycle.Edge[node, *hop]

func (g *graph) edges(read reading, each func(*store.View, layout.ID, func(layout.ID))) func(node) ([]edge, error) {
	type question struct {
		notes  rules.Range
		queued bool
	}
	asked := map[question]bool{}
	return func(from node) (edges []edge, err error) {
		g.followed++
		hops, err := g.hops(from.place, each)
		for _, h := range hops {
			if h.queued() {
				edges = append(edges, edge{To: node{g.site(h.place.Address).PlaceOf(&h.blocker), true}, Why: h})
				continue
			}
			notes, holds := read(g, h, from.queued)
			if !holds || asked[question{notes, from.queued}] {
				continue
			}
			asked[question{notes, from.queued}] = true
			places, err := g.notes.notesIn(g.ctx, notes, g.turn, math.MaxInt)
			if err != nil {
				return nil, err
			}
			for _, p := range places {
				if oneOwner := notes.Start == notes.End; !oneOwner || p.Address == h.place.Address {
					edges = append(edges, edge{To: node{p, from.queued}, Why: h})
				}
			}
		}
		return edges, err
	}
}

func (g *graph) hops(p Place, each func(*store.View, layout.ID, func(layout.ID))) (hops []*hop, err error) {
	site := g.site(p.Address)
	if site == nil {
		return nil, nil
	}
	err = site.Run.Look(g.ctx, txn.Promptly, func(v *store.View) {
		hops = hops[:0]
		if p.stands(v) {
			each(v, p.ID, func(n layout.ID) { hops = append(hops, &hop{p, v.Entry(p.ID), v.Entry(n)}) })
		}
	})
	if err == nil {
		return hops, nil
	} else if site != g.Home && !errors.Is(err, segment.ErrBusy) && g.ctx.Err() == nil {
		return nil, nil // the damage of another file is not this wait's failure
	}
	return nil, err
}

// stands makes sure of a cycle that was read one table at a time. If each wait
// and each lock is still there, all were there throughout.
func (g *graph) stands(hops []*hop) (bool, error) {
	for _, h := range hops {
		site := g.site(h.place.Address)
		if site == nil {
			return false, nil
		}
		for _, e := range []*store.Entry{&h.waiter, &h.blocker} {
			if reaped, err := site.IfDead(g.ctx, txn.Promptly, e); reaped || err != nil {
				return false, err
			}
		}
		var there bool
		err := site.Run.Look(g.ctx, txn.Promptly, func(v *store.View) {
			there = h.place.stands(v) && v.Recs[h.blocker.ID].Life == h.blocker.Span.Life &&
				(!h.queued() || v.Recs[h.place.ID].Flags&layout.Fair != 0)
		})
		if !there || err != nil {
			return false, err
		}
	}
	return true, nil
}
