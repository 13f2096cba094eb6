package shm

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/shm/internal/futex"
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/tree"
)

// Each process with waiters in a table has one bell there: a futex and a list
// of signalled waiters. One of its waiters sleeps on the futex and passes
// signals on; the others sleep on channels, and so take no thread.

// ring changes a bell and reports whether a listener sleeps on it.
func ring(bell *uint32) bool {
	for {
		if old := atomic.LoadUint32(bell); atomic.CompareAndSwapUint32(bell, old, old&^1+2) {
			return old&1 != 0
		}
	}
}

// signal makes waiter n look at the table again.
func (t *Table) signal(n layout.ID) {
	s := &t.st.Recs[n]
	if w := t.waiters[n]; w != nil {
		t.woken = append(t.woken, w)
		return
	} else if s.Flags&layout.Signalled != 0 {
		return
	}
	s.Flags |= layout.Signalled
	owner := t.st.Owner(s.Bell)
	tree.Insert(t.st.Recs, &owner.Root, tree.Owned, n)
	if ring(&owner.Bell) {
		t.rung = append(t.rung, &owner.Bell)
	}
}

func (t *Table) collectSignal(n layout.ID) {
	if s := &t.st.Recs[n]; s.Flags&layout.Signalled != 0 {
		s.Flags &^= layout.Signalled
		tree.Remove(t.st.Recs, &t.st.Owner(s.Bell).Root, tree.Owned, n)
	}
}

func (t *Table) collectSignals() {
	for bell := t.st.Owner(t.bell); bell.Root != 0; {
		n := bell.Root
		if t.st.Recs[n].Flags&layout.Signalled == 0 {
			panic(layout.Damage("a bell lists a waiter that has no signal"))
		}
		t.collectSignal(n)
		if w := t.waiters[n]; w != nil {
			t.woken = append(t.woken, w)
		}
	}
}

// wake ends w's sleep, or its next one.
func (w *waiter) wake() {
	select {
	case w.woken <- struct{}{}:
	default:
	}
	if t := w.o.t; w.listening.Load() && t.retain() {
		defer t.Close()
		var gone error // the listener learns of damage by itself
		defer t.survive(&gone, shield())
		if ring(&w.bell.Bell) {
			futex.Wake(&w.bell.Bell)
		}
	}
}

// sleep returns true when w is woken, and false after limit.
func (w *waiter) sleep(ctx context.Context, limit time.Duration) (woken bool, err error) {
	t := w.o.t
	start := time.Now()
	select {
	case t.listen <- struct{}{}:
	default:
		timer := time.NewTimer(limit)
		defer timer.Stop()
		select {
		case t.listen <- struct{}{}:
		case <-w.woken:
			return true, nil
		case <-timer.C:
			return false, nil
		}
	}
	w.listening.Store(true)
	defer func() { w.listening.Store(false); <-t.listen }()
	defer t.survive(&err, shield())
	if t.inspected.IsZero() {
		t.inspected = start
	}
	for {
		seen := atomic.OrUint32(&w.bell.Bell, 1) | 1
		if w.bell.Root != 0 {
			if err := t.update(ctx, forever, t.collectSignals); err != nil {
				return false, err
			}
		}
		select {
		case <-w.woken:
			return true, nil
		default:
		}
		left, due := limit-time.Since(start), inspectEvery()-time.Since(t.inspected)
		if due <= 0 {
			t.inspected = time.Now()
			if err := t.inspect(ctx); err != nil {
				return false, err
			}
		} else if left <= 0 {
			return false, nil
		} else {
			futex.Wait(&w.bell.Bell, seen, min(left, due))
		}
	}
}

// inspectEvery is a second, and more in a process that waits on hundreds of files.
func inspectEvery() time.Duration { return time.Second * time.Duration(1+futex.Sleepers()/500) }

// inspect catches what no event announces: a blocker that ran exec, a releaser
// killed before it rang, a truncated table.
func (t *Table) inspect(ctx context.Context) error {
	suspects := map[layout.ID]entry{}
	err := t.update(ctx, forever, func() {
		v := &t.st.View
		for n := range t.waiters {
			if in := obstacle(v, &v.Recs[n]); in != 0 {
				suspects[v.Recs[in].Owner] = entryOf(v, in)
			}
		}
	})
	for _, in := range suspects {
		if err == nil {
			_, err = t.reapIfDead(ctx, forever, &in)
		}
	}
	return err
}
