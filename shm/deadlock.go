package shm

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rlfs/rlfs/internal/proc"
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/segment"
	"github.com/rlfs/rlfs/shm/internal/store"
)

// confirmAfter is how long a cycle must stand if a process in it has several
// threads: the thread that took a lock need not be the one that will release it.
const confirmAfter = time.Second

// A detector is one waiter's state in the search for a cycle through it.
type detector struct {
	notes   *Table
	note    layout.ID
	turn    uint64
	due     time.Time // of the next search
	done    bool
	suspect []hop // a cycle that awaits confirmation
}

func (d *detector) retract() {
	if d.note != 0 {
		d.notes.eventually(promptly, func() { d.notes.st.Delete(d.note) })
	}
}

// detect fails if the wait closes a cycle. Otherwise it says when to call it again.
func (w *waiter) detect(ctx context.Context) (again time.Duration, err error) {
	d := &w.deadlock
	if d.done {
		return forever, nil
	} else if left := time.Until(d.due); left > 0 {
		return left, nil
	}
	switch err = w.search(ctx); {
	case errors.Is(err, segment.ErrBusy):
		// A stopped process hides part of the graph. The wait itself is sound.
		again = 5 * promptly
	case err != nil:
		return 0, err
	case d.suspect != nil:
		again = confirmAfter
	default:
		d.done = true
		return forever, nil
	}
	d.due = time.Now().Add(again)
	return again, nil
}

func (w *waiter) search(ctx context.Context) (err error) {
	d, t := &w.deadlock, w.o.t
	if d.note == 0 {
		if d.notes, err = t.openNotes(ctx); err != nil {
			return err
		}
		if d.note, d.turn, err = d.notes.post(ctx, w.o.record.Birth, w.thread, w.place); err != nil {
			return err
		}
	}
	g := graph{ctx: ctx, home: t, notes: d.notes, turn: d.turn, from: w.place}
	defer g.close()
	for {
		cycle, err := g.cycle(false)
		if cycle == nil && err == nil && g.sawMore {
			cycle, err = g.cycle(true)
		}
		if cycle == nil {
			if err == nil {
				d.suspect = nil
			}
			return err
		}
		if stands, err := g.stands(cycle); err != nil {
			return err
		} else if !stands {
			continue
		}
		if !certain(cycle) && !slices.EqualFunc(cycle, d.suspect, hop.same) {
			d.suspect = cycle
			return nil
		}
		at := slices.IndexFunc(cycle, hop.queued)
		if at < 0 {
			return g.deadlock(cycle)
		}
		if err := cycle[at].table.jump(ctx, cycle[at].place); err != nil {
			return err
		}
	}
}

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

// certain reports whether the cycle needs no confirmation. A wait of a whole
// process has declared that its process has one flow of control, and is taken
// at its word if it is the one that asks.
func certain(cycle []hop) bool {
	trusting := cycle[0].waiter.span.Thread == 0 && !slices.ContainsFunc(cycle, hop.queued)
	for i := range cycle {
		h := &cycle[i]
		if trusting && h.waiter.span.Thread == 0 && cycle[(i+len(cycle)-1)%len(cycle)].blocker.span.Thread == 0 {
			continue
		}
		pid, _ := processOf(&h.waiter.owner).Find()
		if stat, err := proc.ReadStat(pid); err != nil || stat.Threads != 1 {
			return false
		}
	}
	return true
}

// A graph reads the waits that one wait depends on, across tables.
type graph struct {
	ctx         context.Context
	home, notes *Table
	turn        uint64
	from        place
	tables      map[Key]*Table
	sawMore     bool // a wait was met that only a search with queues follows fully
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

// hops returns one hop for each thread or process that a wait waits for.
func (g *graph) hops(p place, queues bool) (hops []hop, err error) {
	t := g.table(p)
	if t == nil {
		return nil, nil
	}
	err = t.view(g.ctx, promptly, func(v *store.View) {
		hops = hops[:0]
		s := p.waiter(v)
		if s == nil {
			return
		}
		detects := s.Flags&layout.Detect != 0
		c, waiter := claimOf(v, s), entryOf(v, p.id)
		if g.sawMore = g.sawMore || c.fair || !detects; !queues && !detects {
			return
		}
		seen := map[[2]uint32]bool{}
		c.blockers(v, func(n layout.ID) {
			if actor := [2]uint32{uint32(v.Recs[n].Owner), uint32(v.Recs[n].Thread)}; !seen[actor] {
				seen[actor] = true
				if h := (hop{t, p, waiter, entryOf(v, n)}); h.counts(queues) {
					hops = append(hops, h)
				}
			}
		})
		if queues && c.fair {
			c.queuedBehind(v, func(n layout.ID) bool {
				hops = append(hops, hop{t, p, waiter, entryOf(v, n)})
				return true
			})
		}
	})
	if err != nil && t != g.home && !errors.Is(err, segment.ErrBusy) && g.ctx.Err() == nil {
		return nil, nil // the damage of another file is not this wait's failure
	}
	return hops, err
}

// counts reports whether the blocker's release depends on its taker's own waits.
func (h *hop) counts(queues bool) bool {
	owner := &h.blocker.owner
	if owner.Birth == 0 || owner.Flags&layout.Left != 0 {
		return false
	}
	// Within one process, only threads can be told apart.
	return queues || owner.Birth != h.waiter.owner.Birth || h.blocker.span.Thread != 0 && h.waiter.span.Thread != 0
}

// cycle returns the shortest cycle through the graph's own wait, or nil. With
// queues, it returns only one that runs through a fair queue.
func (g *graph) cycle(queues bool) ([]hop, error) {
	type node struct {
		place  place
		queued bool
	}
	type step struct {
		hop  *hop
		from node
	}
	start, goal := node{g.from, false}, node{g.from, queues}
	came := map[node]step{}
	for todo := []node{start}; len(todo) > 0; todo = todo[1:] {
		hops, err := g.hops(todo[0].place, queues)
		if err != nil {
			return nil, err
		}
		for i := range hops {
			h := &hops[i]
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

func (g *graph) deadlock(cycle []hop) error {
	d := &Deadlock{}
	for i := range cycle {
		l := cycle[i].waiter.lock(0)
		d.cycle = append(d.cycle, fmt.Sprintf("process %d (%q) waits to %s %d+%d of %q", l.PID, l.Command, l.Type, l.Start, l.Len(), cycle[i].table.Path()))
	}
	d.cycle = append(d.cycle, fmt.Sprintf("process %d", cycle[0].waiter.lock(0).PID))
	return d
}
