// Package waits follows waits from table to table, to find deadlocks.
//
// A table tells who blocks a waiter, but not where that blocker waits in turn. So each sleeping
// waiter also adds a wait edge, from its process to its own record, to one more table. All the
// tables of a prefix and a user (or group) share that one.
//
// A waiter searches twice. When it first sleeps, it looks for a cycle that nobody in it could
// break, and fails at once if it finds one. Later it looks for one that only probably stands, as
// where a process has other threads. It fails for that only if the very same cycle is still there a
// second later.
//
// Invariants: a wait is refused only for one of those two. Only the latest wait of a cycle finds
// it, so exactly one is refused. The package has no mutex, and reads one table at a time.
package waits

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

const (
	// suspectAfter spares short waits the wider search.
	suspectAfter = 20 * time.Millisecond
	confirmAfter = time.Second
	// A grant can close a cycle too, and nobody searches then. So searches recur, ever more rarely.
	rarest = 30 * time.Second
)

// Step is one wait of a deadlock.
type Step struct {
	Waiter store.Entry
	Path   string
}

// Detector is one waiter's search for a cycle through it.
type Detector struct {
	Home   *Table
	Waiter store.Entry
	// OpenEdges returns the table of wait edges. Inspect opens another table, or returns nil.
	OpenEdges func(context.Context) (*Table, error)
	Inspect   func(TableID) *Table

	edgeTable *Table
	ownEdge   layout.ID
	sequence  uint64
	wait      WaitID
	pause     time.Duration // before the next search; 0 until the first is done
	due       time.Time
	suspect   []*hop // a cycle that awaits confirmation
}

// RemoveEdge removes the waiter's wait edge, if it has added one.
func (d *Detector) RemoveEdge() {
	if d.ownEdge != 0 {
		run := d.edgeTable.Runner
		run.Eventually(txn.BookkeepingTimeout, func() { run.Store.Delete(d.ownEdge) })
	}
}

// Due returns how long it is until Search has something to do.
func (d *Detector) Due() time.Duration { return time.Until(d.due) }

// Search returns the deadlock that the wait closes, or nil.
func (d *Detector) Search(ctx context.Context) ([]Step, error) {
	if d.Due() > 0 {
		return nil, nil
	}
	g := &graph{Detector: d, ctx: ctx}
	defer g.close()
	search := g.suspectAndConfirm
	if d.pause == 0 {
		search = g.first
	}
	steps, err := search()
	d.due = time.Now().Add(d.pause)
	if errors.Is(err, segment.ErrBusy) {
		// A stopped process hides part of the graph. The wait itself is sound.
		d.due = time.Now().Add(5 * txn.BookkeepingTimeout)
		return nil, nil
	}
	return steps, err
}

// first adds the waiter's edge, and looks for a cycle that is certain.
func (g *graph) first() (_ []Step, err error) {
	if g.ownEdge == 0 {
		g.wait = g.Home.WaitIDOf(&g.Waiter)
		if g.edgeTable, err = g.OpenEdges(g.ctx); err != nil {
			return nil, err
		}
		if g.ownEdge, g.sequence, err = g.edgeTable.addEdge(g.ctx, &g.Waiter, g.wait); err != nil {
			return nil, err
		}
	}
	for {
		hops, err := g.find(certainly)
		if err != nil {
			return nil, err
		}
		if hops == nil {
			g.pause = suspectAfter
			return nil, nil
		}
		if steps, err := g.resolve(hops); steps != nil || err != nil {
			return steps, err
		}
	}
}

// restUntil keeps the wider searches of thousands of waiters to a tenth of this process's time.
var restUntil atomic.Pointer[time.Time]

// suspectAndConfirm returns the cycle that the last search suspected, if that still stands.
// Otherwise it looks for a new suspect.
func (g *graph) suspectAndConfirm() (steps []Step, err error) {
	if steps, err = g.resolve(g.suspect); steps != nil || err != nil {
		return steps, err
	}
	g.suspect = nil
	began := time.Now()
	if rest := restUntil.Load(); rest != nil && began.Before(*rest) {
		g.pause = max(g.pause, confirmAfter)
		return nil, nil
	}
	g.suspect, err = g.find(probably)
	if g.followed > 64 {
		restUntil.Store(new(time.Now().Add(min(9*time.Since(began), confirmAfter))))
	}
	g.pause = min(max(2*g.pause, confirmAfter), rarest)
	if g.suspect != nil {
		g.pause = confirmAfter
	}
	return nil, err
}

// resolve returns a cycle as a deadlock if it still stands, unless a waiter can break it by passing a queue.
func (g *graph) resolve(hops []*hop) (steps []Step, err error) {
	if stands, err := g.cycleStands(hops); !stands {
		return nil, err
	}
	if at := slices.IndexFunc(hops, (*hop).queued); at >= 0 {
		p := hops[at].wait
		table := g.table(p.TableID)
		return nil, table.Runner.Update(g.ctx, txn.NoTimeout, func() {
			if p.stillWaits(&table.Runner.Store.View) {
				table.Queue.SkipQueue(p.Waiter)
			}
		})
	}
	for _, h := range hops {
		steps = append(steps, Step{h.waiter, g.table(h.wait.TableID).Runner.Path()})
	}
	return steps, nil
}
