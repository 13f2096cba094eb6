package waits

import (
	"context"
	"errors"
	"math"
	"slices"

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
	wait            WaitID
	waiter, blocker store.Entry
}

func (h *hop) queued() bool { return h.blocker.Waits() }

// isPooled reports whether either side of the hop is a short-lived owner of the library, whose
// goroutine is unknown.
func (h *hop) isPooled() bool {
	pooled := func(o *layout.Owner) bool { return o.Mount == 0 && o.Flags&layout.Classic == 0 }
	return pooled(&h.waiter.Owner) || pooled(&h.blocker.Owner)
}

// A node is a wait, and whether the way to it led through a fair queue.
type node struct {
	wait   WaitID
	queued bool
}

// A graph reads the waits that one wait depends on, across tables.
type graph struct {
	*Detector
	ctx       context.Context
	inspected map[TableID]*Table
	followed  int // waits read so far
}

func (g *graph) close() {
	for _, table := range g.inspected {
		if table != nil {
			table.Runner.Release()
		}
	}
}

// table opens a table for the length of the search. It returns nil for one that is gone, or closed
// to this user.
func (g *graph) table(at TableID) *Table {
	if at == g.Home.ID {
		return g.Home
	}
	if _, known := g.inspected[at]; !known {
		if g.inspected == nil {
			g.inspected = map[TableID]*Table{}
		}
		g.inspected[at] = g.Inspect(at)
	}
	return g.inspected[at]
}

// A blockingRule says whether a hop's lock can be released while its owner waits. If not, it
// returns the offsets of the wait edges that hold it up. harmless says that a cycle through the hop
// would only make a waiter pass a fair queue.
type blockingRule func(g *graph, h *hop, harmless bool) (offsets rules.Range, holds bool)

// certainly follows only a lock that cannot be released while the wait lasts.
// In the library that is one whose File itself waits. On a mount it is one whose
// process waits with its only thread.
func certainly(g *graph, h *hop, _ bool) (rules.Range, bool) {
	blocker := &h.blocker.Owner
	mounted := g.Waiter.Owner.Mount != 0
	if !mounted {
		return ownerRange(&h.blocker), blocker.Mount == 0
	}
	offsets := processRange(blocker)
	some, _ := g.edgeTable.waitsIn(g.ctx, offsets, g.sequence, 1)
	return offsets, len(some) > 0 && live.ProcessOf(blocker).Stat().Threads == 1
}

// probably takes each process as one flow of control, as Linux does for classic
// locks. To pass a queue in error does no harm, so there anything counts.
func probably(_ *graph, h *hop, harmless bool) (rules.Range, bool) {
	waiter := &h.waiter.Owner
	blocker := &h.blocker.Owner
	offsets := processRange(blocker)
	return offsets, harmless || waiter.Flags&blocker.Flags&layout.Classic != 0 && offsets != processRange(waiter)
}

// find returns the shortest cycle through the graph's own wait, or nil. It
// prefers a deadlock to a cycle that passing a queue would break.
func (g *graph) find(rule blockingRule) ([]*hop, error) {
	start := node{g.wait, false}
	hops, err := findPath(start, start, g.edges(rule, deadlockHops))
	// Goroutines of one program that wait for each other are that program's business.
	private := g.Waiter.Owner.Mount == 0 && !slices.ContainsFunc(hops, func(h *hop) bool { return h.waiter.Owner.Session != g.Home.Session })
	if err != nil || hops != nil && !private {
		return hops, err
	}
	if fair, err := g.edgeTable.anyFair(g.ctx); !fair {
		return nil, err
	}
	// Pooled owners count towards no deadlock, so a cycle that a queue closes among them has to be
	// followed from its first hop on.
	lenient := func(g *graph, h *hop, harmless bool) (rules.Range, bool) { return rule(g, h, harmless || h.isPooled()) }
	return findPath(start, node{g.wait, true}, g.edges(lenient, queueHops))
}

// deadlockHops visits a lock of each owner that blocks waiter n, if that counts towards deadlocks.
func deadlockHops(v *store.View, n layout.ID, visit func(layout.ID)) {
	if v.Records[n].Flags&layout.Detect != 0 {
		lockHops(v, n, visit)
	}
}

// queueHops visits a lock of each owner that blocks waiter n, and the waiters that it lets go first.
func queueHops(v *store.View, n layout.ID, visit func(layout.ID)) {
	lockHops(v, n, visit)
	order := queue.QueuedClaimOf(v, n)
	order.QueuedBehind(v, func(ahead layout.ID) bool {
		// One that waits for no more than this one does leads nowhere new.
		if s := &v.Records[ahead]; !order.Write || s.Start < order.Start || s.End > order.End {
			visit(ahead)
		}
		return true
	})
}

// lockHops visits one lock of each owner that blocks waiter n, and that nobody else could release.
func lockHops(v *store.View, n layout.ID, visit func(layout.ID)) {
	c := rules.ClaimOf(v, &v.Records[n])
	seen := map[layout.ID]bool{}
	c.Blockers(v, func(lock layout.ID) bool {
		id := v.Records[lock].Owner
		// A lock that its taker has left may be another process's to release.
		if owner := v.Owner(id); !seen[id] && owner.Birth != 0 && owner.Flags&layout.TakerClosed == 0 {
			seen[id] = true
			visit(lock)
		}
		return true
	})
}

type edge = graphEdge[node, *hop]

// edges returns the function by which package cycle gets from one wait to those that it depends on.
func (g *graph) edges(rule blockingRule, each func(*store.View, layout.ID, func(layout.ID))) func(node) ([]edge, error) {
	type question struct {
		offsets rules.Range
		queued  bool
	}
	asked := map[question]bool{}
	return func(from node) (edges []edge, err error) {
		g.followed++
		hops, err := g.hops(from.wait, each)
		for _, h := range hops {
			if h.queued() {
				edges = append(edges, edge{To: node{g.table(h.wait.TableID).WaitIDOf(&h.blocker), true}, Why: h})
				continue
			}
			offsets, holds := rule(g, h, from.queued)
			if !holds || asked[question{offsets, from.queued}] {
				continue
			}
			asked[question{offsets, from.queued}] = true
			found, err := g.edgeTable.waitsIn(g.ctx, offsets, g.sequence, math.MaxInt)
			if err != nil {
				return nil, err
			}
			for _, p := range found {
				if oneOwner := offsets.Start == offsets.End; !oneOwner || p.TableID == h.wait.TableID {
					edges = append(edges, edge{To: node{p, from.queued}, Why: h})
				}
			}
		}
		return edges, err
	}
}

// hops returns what a wait is waiting for, as each chooses it.
func (g *graph) hops(p WaitID, each func(*store.View, layout.ID, func(layout.ID))) (hops []*hop, err error) {
	table := g.table(p.TableID)
	if table == nil {
		return nil, nil
	}
	err = table.Runner.View(g.ctx, txn.BookkeepingTimeout, func(v *store.View) {
		hops = hops[:0]
		if p.stillWaits(v) {
			each(v, p.Waiter, func(n layout.ID) { hops = append(hops, &hop{p, v.Entry(p.Waiter), v.Entry(n)}) })
		}
	})
	if err == nil {
		return hops, nil
	}
	if table != g.Home && !errors.Is(err, segment.ErrBusy) && g.ctx.Err() == nil {
		return nil, nil // the damage of another file is not this wait's failure
	}
	return nil, err
}

// cycleStands makes sure of a cycle that was read one table at a time. If each wait
// and each lock is still there, all were there throughout.
func (g *graph) cycleStands(hops []*hop) (bool, error) {
	for _, h := range hops {
		table := g.table(h.wait.TableID)
		if table == nil {
			return false, nil
		}
		for _, e := range []*store.Entry{&h.waiter, &h.blocker} {
			if reaped, err := table.ReapIfDead(g.ctx, txn.BookkeepingTimeout, e); reaped || err != nil {
				return false, err
			}
		}
		var there bool
		err := table.Runner.View(g.ctx, txn.BookkeepingTimeout, func(v *store.View) {
			there = h.wait.stillWaits(v) && v.Records[h.blocker.ID].Tag == h.blocker.Span.Tag &&
				(!h.queued() || v.Records[h.wait.Waiter].Flags&layout.Fair != 0)
		})
		if !there || err != nil {
			return false, err
		}
	}
	return true, nil
}
