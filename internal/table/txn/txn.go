// Package txn runs a change to a table, or a read of it. It is the only place that recovers from a
// memory fault, or from a holder of the mutex that has died.
//
// A change runs under the table's shared mutex. A read usually runs without that, and checks
// afterwards that no change came in between.
//
// Invariants: a change is done or undone, and a read sees a table between changes. Damage that one
// user finds is made known to all, so that none acts on it.
//
// # Mutexes
//
// The order is Runner.contend, Runner.mu (the local mutex), and then the shared mutex in the
// table's header. The local one is never held while a goroutine sleeps on the shared one.
package txn

import (
	"context"
	"errors"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/sys/refcount"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/mutex"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/store"
)

// How long a caller stands a holder of the mutex that is alive but does not move.
const (
	NoTimeout          time.Duration = 1<<63 - 1
	RequestTimeout                   = 5 * time.Second       // a request that does not wait, before ENOLCK
	CloseTimeout                     = time.Second           // a close, before it finishes in the background
	BookkeepingTimeout               = 20 * time.Millisecond // bookkeeping, likewise
)

// Config is what New needs.
type Config struct {
	Name    string // for errors
	Memory  store.Memory
	Session uint64
	Alive   func(session uint64) bool
	// Recovered runs first in the transaction that follows a recovery.
	Recovered func()
	// Committed runs after each transaction, still under the local mutex. What it returns, unless nil, runs after that.
	Committed func() func()
	// Released runs when the last reference has gone. Until it calls Shut, changes still run.
	Released func()
}

// Runner is one session's way into a table.
type Runner struct {
	Config
	// Store may be used within a change.
	Store store.Store

	refs    refcount.Count // the memory stays mapped while this is above 0
	foreign atomic.Uint64  // see Foreign
	contend chan struct{}  // held by the one goroutine that sleeps on the shared mutex

	// mu is the local mutex. It is taken before the shared one, and never held while
	// sleeping on that. It guards what follows, and whatever only changes touch.
	mu       sync.Mutex
	shut     bool
	last     uint64   // this session's latest transaction
	deferred []func() // changes that met a stopped holder of the mutex
}

// New returns a runner with one reference.
func New(config Config) (*Runner, error) {
	r := &Runner{Config: config, contend: make(chan struct{}, 1)}
	r.refs.Start()
	r.foreign.Store(1)
	return r, r.CatchFaults(func() { r.Store = store.Store{View: store.ViewOf(config.Memory), Memory: config.Memory} })
}

// Retain keeps the table mapped until Release. It reports false if it is too late for that.
func (r *Runner) Retain() bool { return r.refs.Retain() }

// Release undoes New or Retain.
func (r *Runner) Release() {
	wasLast := r.refs.Release()
	if wasLast {
		r.Released()
	}
}

// Shut makes later changes fail with os.ErrClosed. Then the memory may be unmapped.
func (r *Runner) Shut() { r.WithLocalMutex(func() { r.shut = true }) }

// WithLocalMutex runs work under the local mutex alone.
func (r *Runner) WithLocalMutex(work func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	work()
}

// ForeignUses starts at 1, and rises whenever a change finds that another session has used the table.
func (r *Runner) ForeignUses() uint64 { return r.foreign.Load() }

// ResetForeignUses says, within the first change, that the table's past is this session's own.
func (r *Runner) ResetForeignUses() { r.foreign.Store(1) }

// WrapError names the table in an error, unless that is nil.
func (r *Runner) WrapError(cause error) error {
	if cause == nil {
		return nil
	}
	return &segment.Error{Name: r.Name, Cause: cause}
}

// Update runs change as one transaction. It gives up when ctx ends, or after
// limit if the mutex is not to be had.
func (r *Runner) Update(ctx context.Context, limit time.Duration, change func()) error {
	if ran, err := r.attempt(r.take, change); ran {
		return err
	}
	return r.contended(ctx, limit, change)
}

// take gets the shared mutex if it is free, or becomes free within a short spin.
func (r *Runner) take(h *layout.Header) bool {
	return mutex.TryLock(&h.Mutex, r.Session) || mutex.Spin(&h.Mutex, r.Session)
}

// takeOrSteal is take, and also takes the mutex from a holder that has died.
func (r *Runner) takeOrSteal(h *layout.Header) bool {
	if r.take(h) {
		return true
	}
	holder := mutex.Holder(&h.Mutex)
	// The local mutex is held, so a holder with this very session is a predecessor that has died.
	if holder != r.Session && r.Alive(holder) {
		return false
	}
	stolen := mutex.Steal(&h.Mutex, holder, r.Session)
	if !stolen {
		return false
	}
	// Recovery is due from here until it is done, whoever gets the mutex next.
	h.NeedsRecovery = 1
	return true
}

// attempt runs change if take gets the shared mutex.
func (r *Runner) attempt(take func(*layout.Header) bool, change func()) (ran bool, err error) {
	r.mu.Lock()
	if r.shut {
		r.mu.Unlock()
		return true, os.ErrClosed
	}
	h := r.Store.Header
	held := false
	wasPanicOnFault := debug.SetPanicOnFault(true)
	defer func() {
		if fault := recover(); fault != nil {
			ran = true
			err = r.abort(fault, held)
		}
		debug.SetPanicOnFault(wasPanicOnFault)
		after := r.Committed()
		r.mu.Unlock()
		if after != nil {
			after()
		}
	}()
	if !HeaderIsValid(h) {
		return true, r.WrapError(segment.ErrDamaged)
	}
	held = take(h)
	if !held {
		return false, nil
	}
	r.begin()
	change()
	r.Store.Commit()
	held = false
	mutex.Unlock(&h.Mutex)
	return true, nil
}

// begin starts a transaction, after a recovery if one is due. It first runs the changes that
// Eventually has put off.
func (r *Runner) begin() {
	h := r.Store.Header
	r.Store.Refresh()
	// The use of a slot leaves Committed as it is, and stamps Filled with it.
	if h.Committed != r.last || h.Filled != 0 && h.Filled>>layout.Slots == h.Committed || h.NeedsRecovery != 0 {
		r.foreign.Add(1)
	}
	if h.NeedsRecovery != 0 {
		r.Store.Recover()
		r.Store.Begin()
		h.NeedsRecovery = 0
		r.Recovered()
	} else {
		r.Store.Begin()
	}
	r.last = h.Begun
	changes := r.deferred
	r.deferred = nil
	for _, change := range changes {
		change()
	}
}

// abort ends a transaction that panicked. Damage is made known to all users of the table, so that none acts on it.
func (r *Runner) abort(fault any, held bool) error {
	if held {
		_ = r.CatchFaults(func() { // the header itself may be gone
			if fault != store.ErrUnmappable {
				r.Store.Header.Broken = 1
			}
			mutex.Unlock(&r.Store.Header.Mutex)
		})
	}
	return r.WrapError(explain(fault))
}

// contended is Update's slow path. One goroutine a process sleeps on the
// mutex, and looks every few milliseconds whether its holder is alive.
func (r *Runner) contended(ctx context.Context, limit time.Duration, change func()) error {
	if !r.Retain() {
		return os.ErrClosed
	}
	defer r.Release()
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case r.contend <- struct{}{}:
		defer func() { <-r.contend }()
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-timer.C:
		return r.WrapError(segment.ErrBusy)
	}
	for {
		if ran, err := r.attempt(r.takeOrSteal, change); ran {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-timer.C:
			return r.WrapError(segment.ErrBusy)
		default:
		}
		if err := r.CatchFaults(func() { mutex.Await(&r.Store.Header.Mutex, 5*time.Millisecond) }); err != nil {
			return err
		}
	}
}

// Eventually runs a change that must not be lost and must not hang its
// caller. If a stopped process has the mutex for longer than limit, the change
// runs in the background, and before any later change by this process.
func (r *Runner) Eventually(limit time.Duration, change func()) {
	if !r.Retain() {
		return
	}
	first := false
	if err := r.Update(context.Background(), limit, change); errors.Is(err, segment.ErrBusy) {
		r.WithLocalMutex(func() {
			first = r.deferred == nil
			r.deferred = append(r.deferred, change)
		})
	}
	if !first {
		r.Release()
		return
	}
	// Any transaction runs the deferred changes first, so an empty one is enough.
	go func() {
		defer r.Release()
		_ = r.Update(context.Background(), NoTimeout, func() {})
	}()
}

// TryFastPath runs work, which takes the shared mutex itself, under the local one.
// It returns work's result, or false if the table's state calls for a transaction.
func (r *Runner) TryFastPath(work func() bool) (done bool) {
	r.mu.Lock()
	wasPanicOnFault := debug.SetPanicOnFault(true)
	defer func() {
		_ = recover() // work may have read a tree in mid-change; real damage shows in the transaction
		debug.SetPanicOnFault(wasPanicOnFault)
		r.mu.Unlock()
	}()
	return !r.shut && r.deferred == nil && HeaderIsValid(r.Store.Header) && work()
}
