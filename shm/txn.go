package shm

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/shm/internal/futex"
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/live"
	"github.com/rlfs/rlfs/shm/internal/mutex"
	"github.com/rlfs/rlfs/shm/internal/segment"
	"github.com/rlfs/rlfs/shm/internal/store"
)

// How long a caller stands a holder of the mutex that is alive but does not move.
const (
	forever  time.Duration = 1<<63 - 1
	patience               = 5 * time.Second       // a request that does not wait, before ENOLCK
	closing                = time.Second           // a close, before it finishes in the background
	promptly               = 20 * time.Millisecond // bookkeeping, likewise
)

var errDamaged = errors.New("it is damaged: it works again once its users have closed the file and 'rlfs gc' has run")

// shield turns a memory fault, as from a truncated table, into a panic. Pass
// its result to a deferred survive.
func shield() bool { return debug.SetPanicOnFault(true) }

// survive turns the panics that a damaged table can cause into an error.
func (t *Table) survive(err *error, shielded bool) {
	if fault := recover(); fault != nil {
		*err = t.explain(fault)
	}
	debug.SetPanicOnFault(shielded)
}

func (t *Table) explain(fault any) error {
	switch fault.(type) {
	case layout.Damage, runtime.Error:
		return t.fail(fmt.Errorf("%w (%v)", errDamaged, fault))
	}
	if fault == store.ErrUnmappable {
		return t.fail(store.ErrUnmappable)
	}
	panic(fault)
}

// sound returns an error if the header shows damage.
func (t *Table) sound() (err error) {
	defer t.survive(&err, shield())
	if h := t.st.H; h.Magic != layout.Magic || h.Version != layout.Version || h.Broken != 0 {
		return t.fail(errDamaged)
	}
	return nil
}

// update runs change as one transaction. It gives up when ctx ends, or after
// limit if the mutex is not to be had.
func (t *Table) update(ctx context.Context, limit time.Duration, change func()) error {
	t.mu.Lock()
	if t.unmapped {
		t.mu.Unlock()
		return os.ErrClosed
	}
	if ran, err := t.attempt(false, change); ran {
		return err
	}
	return t.contended(ctx, limit, change)
}

// attempt, called with mu held, runs change if it can get the shared mutex at
// once or from a dead holder. It releases mu.
func (t *Table) attempt(steal bool, change func()) (ran bool, err error) {
	h, session := t.st.H, t.session.ID
	held, shielded := false, shield()
	defer func() {
		if fault := recover(); fault != nil {
			ran, err = true, t.abort(fault, held)
		}
		debug.SetPanicOnFault(shielded)
	}()
	if h.Magic != layout.Magic || h.Version != layout.Version || h.Broken != 0 {
		t.mu.Unlock()
		return true, t.fail(errDamaged)
	}
	if held = mutex.TryLock(&h.Mutex, session) || mutex.Spin(&h.Mutex, session); !held {
		holder := mutex.Holder(&h.Mutex)
		if held = steal && !live.Alive(holder) && mutex.Steal(&h.Mutex, holder, session); !held {
			t.mu.Unlock()
			return false, nil
		}
		// Recovery is due from here until it is done, whoever gets the mutex next.
		h.Unsettled = 1
	}
	t.st.Refresh()
	if h.Unsettled != 0 {
		t.recoverTable()
	} else {
		t.st.Begin()
	}
	if h.Committed != t.lastTxn {
		t.foreign.Add(1)
	}
	t.lastTxn = h.Begun
	if t.deferred != nil {
		t.runDeferred()
	}
	change()
	t.st.Commit()
	held = false
	mutex.Unlock(&h.Mutex)
	if len(t.woken)+len(t.rung) == 0 {
		t.mu.Unlock()
	} else {
		t.unlockAndWake()
	}
	return true, nil
}

// recoverTable repairs what a dead holder left, and begins a transaction.
func (t *Table) recoverTable() {
	t.st.Recover()
	t.st.Begin()
	t.st.H.Unsettled = 0
	for _, s := range []space{rangeSpace, flockSpace} {
		for _, n := range t.waitersIn(s, everything) {
			// The dead holder may have cleared a sleeper's bit and not woken it.
			atomic.OrUint32(&t.st.Owner(t.st.Recs[n].Bell).Bell, 1)
			t.signal(n)
		}
		t.offer(s, everything, 0)
	}
}

// abort ends a transaction that panicked, and releases mu. Damage is made
// known to all users of the table, so that none acts on it.
func (t *Table) abort(fault any, held bool) error {
	defer t.mu.Unlock()
	t.woken, t.rung = nil, nil
	if held {
		func() {
			defer func() { _ = recover() }() // the header itself may be gone
			if fault != store.ErrUnmappable {
				t.st.H.Broken = 1
			}
			mutex.Unlock(&t.st.H.Mutex)
		}()
	}
	return t.explain(fault)
}

func (t *Table) unlockAndWake() {
	var wokenBuf [4]*waiter
	var rungBuf [4]*uint32
	woken, rung := append(wokenBuf[:0], t.woken...), append(rungBuf[:0], t.rung...)
	clear(t.woken)
	t.woken, t.rung = t.woken[:0], t.rung[:0]
	t.mu.Unlock()
	for _, word := range rung {
		futex.Wake(word)
	}
	for _, w := range woken {
		w.wake()
	}
}

// contended is update's slow path. One goroutine a process sleeps on the
// mutex, and looks every few milliseconds whether its holder is alive.
func (t *Table) contended(ctx context.Context, limit time.Duration, change func()) error {
	if !t.retain() {
		return os.ErrClosed
	}
	defer t.Close()
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case t.contend <- struct{}{}:
		defer func() { <-t.contend }()
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-timer.C:
		return t.fail(segment.ErrBusy)
	}
	for {
		t.mu.Lock()
		if ran, err := t.attempt(true, change); ran {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-timer.C:
			return t.fail(segment.ErrBusy)
		default:
		}
		if err := t.awaitMutex(); err != nil {
			return err
		}
	}
}

func (t *Table) awaitMutex() (err error) {
	defer t.survive(&err, shield())
	mutex.Await(&t.st.H.Mutex, 5*time.Millisecond)
	return nil
}

// eventually runs a change that must not be lost and must not hang its
// caller. If a stopped process has the mutex for longer than limit, the change
// runs in the background, and before any later change by this process.
func (t *Table) eventually(limit time.Duration, change func()) {
	if !t.retain() {
		return
	}
	if err := t.update(context.Background(), limit, change); !errors.Is(err, segment.ErrBusy) {
		t.Close()
		return
	}
	t.mu.Lock()
	first := t.deferred == nil
	t.deferred = append(t.deferred, change)
	t.mu.Unlock()
	if !first {
		t.Close()
		return
	}
	go func() {
		defer t.Close()
		_ = t.update(context.Background(), forever, func() {})
	}()
}

func (t *Table) runDeferred() {
	changes := t.deferred
	t.deferred = nil
	for _, change := range changes {
		change()
	}
}

// peek runs look without the mutex, and reports whether the table stood still
// meanwhile. If it did not, look saw garbage and its results are void.
func (t *Table) peek(look func(*store.View)) (steady bool, err error) {
	h := t.st.H
	var committed uint64
	started := false
	still := func() (same bool) {
		defer func() { same = recover() != nil || same }()
		var fence atomic.Int32
		fence.Add(1) // keeps look's loads ahead of those below
		return !started || atomic.LoadUint64(&h.Mutex) == 0 && atomic.LoadUint64(&h.Committed) == committed
	}
	shielded := shield()
	defer func() {
		if fault := recover(); fault != nil {
			if steady = still(); steady {
				err = t.explain(fault)
			}
		}
		debug.SetPanicOnFault(shielded)
	}()
	if err := t.sound(); err != nil {
		return true, err
	}
	committed = atomic.LoadUint64(&h.Committed)
	if atomic.LoadUint64(&h.Mutex) != 0 || h.Unsettled != 0 {
		return false, nil
	}
	started = true
	view := store.ViewOf(t.seg)
	look(&view)
	return still(), nil
}

// view runs look on a steady table: beside other readers if it can, under the
// mutex if writers keep interfering. look may run several times.
func (t *Table) view(ctx context.Context, limit time.Duration, look func(*store.View)) error {
	if !t.retain() {
		return os.ErrClosed
	}
	defer t.Close()
	for range 3 {
		if steady, err := t.peek(look); steady {
			return err
		}
		mutex.Pause(1024)
	}
	return t.update(ctx, limit, func() { look(&t.st.View) })
}
