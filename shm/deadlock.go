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
		if d.note, d.turn, err = d.notes.post(ctx, w); err != nil {
			return err
		}
	}
	g := graph{ctx: ctx, home: t, notes: d.notes, turn: d.turn, from: w.place}
	defer g.close()
	for {
		cycle, err := g.anyCycle()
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
			return deadlockOf(cycle)
		}
		if err := cycle[at].table.jump(ctx, cycle[at].place); err != nil {
			return err
		}
	}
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

func deadlockOf(cycle []hop) error {
	d := &Deadlock{}
	for i := range cycle {
		l := cycle[i].waiter.lock(0)
		d.cycle = append(d.cycle, fmt.Sprintf("process %d (%q) waits to %s %d+%d of %q", l.PID, l.Command, l.Type, l.Start, l.Len(), cycle[i].table.Path()))
	}
	d.cycle = append(d.cycle, fmt.Sprintf("process %d", cycle[0].waiter.lock(0).PID))
	return d
}
