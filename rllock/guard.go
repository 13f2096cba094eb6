package rllock

import (
	"context"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table"
)

// Span is a range of bytes to lock. As for fcntl, a Length of 0 runs to infinity, and a negative one
// lies before Start.
type Span struct {
	Start, Length int64
	Shared        bool // it asks for a read lock
}

// Guard is the lock of one acquisition, and an owner of its own. It conflicts with every other
// Guard and with the locks of every File, its own File's too. So goroutines that share a File
// exclude each other by Guards. Any goroutine may release one.
//
// A Guard takes no descriptor. It lasts until Release, until its File is closed, or until its
// process exits or runs [Exec]: the garbage collector does not release it. [File.Dup] and [Fork]
// leave it where it is, and give the copy no part in it.
//
// Guards never get EDEADLK. Like mutexes, they deadlock if they are nested in different orders:
// keep to one order, or take them together with [File.AcquireAll].
type Guard struct {
	membership *membership
	checkout   table.Checkout
}

// Acquire returns a Guard with a write lock on length bytes from start. It waits until it can or ctx
// ends, as [File.Lock] does.
func (f *File) Acquire(ctx context.Context, start, length int64) (*Guard, error) {
	return f.acquireOne(ctx, new(Guard), start, length, false)
}

// RAcquire is Acquire for a read lock.
func (f *File) RAcquire(ctx context.Context, start, length int64) (*Guard, error) {
	return f.acquireOne(ctx, new(Guard), start, length, true)
}

// AcquireAll returns one Guard with all the spans, waiting until it can or ctx ends. If it fails it
// holds none. There must be at least one span. They may come in any order, and where they overlap
// a write lock prevails.
//
// A caller that holds no other lock cannot be part of a deadlock, since AcquireAll holds nothing
// during a long wait. If it keeps losing one span while it waits for another, it holds some for a
// short time, so that it is not starved.
func (f *File) AcquireAll(ctx context.Context, spans ...Span) (*Guard, error) {
	return f.acquire(ctx, new(Guard), spans, true)
}

// TryAcquire is AcquireAll without waiting. A conflict gives nil and no error.
func (f *File) TryAcquire(spans ...Span) (*Guard, error) {
	return f.acquire(context.Background(), new(Guard), spans, false)
}

func (f *File) acquireOne(ctx context.Context, g *Guard, start, length int64, shared bool) (*Guard, error) {
	return f.acquire(ctx, g, []Span{{start, length, shared}}, true)
}

// acquire fills g in and returns it. The exported methods make g and are small enough to be inlined,
// so that a Guard which does not escape its caller costs no allocation.
func (f *File) acquire(ctx context.Context, g *Guard, spans []Span, wait bool) (*Guard, error) {
	var room [4]table.Request
	requests, err := f.requestsFor(spans, wait, room[:0])
	if err != nil {
		return nil, f.pathError("acquire", err)
	}
	if m := f.joined.Load(); m != nil && m.mayTakeFastPath() && checkContext(ctx) == nil {
		checkout, taken := m.guardPool().TryAcquire(requests)
		if taken {
			*g = Guard{m, checkout}
			return g, nil
		}
	}
	a := acquisition{requests: slices.Clone(requests)}
	*g, err = a.run(ctx, f)
	switch {
	case err == nil:
		return g, nil
	case !wait && isConflict(err):
		return nil, nil
	}
	return nil, f.pathError("acquire", err)
}

// A releasedError matches what the error of a closed File does.
type releasedError struct{ closedError }

func (releasedError) Error() string { return "the Guard has been released already" }

// Release gives up the Guard's locks, and no other owner's. If the Guard has ended already, as by an
// earlier Release or its File's Close, it does nothing and returns an error that matches os.ErrClosed.
func (g *Guard) Release() error {
	if g == nil || g.membership == nil {
		return &os.PathError{Op: "release", Err: fmt.Errorf("the Guard is nil: %w", unix.EINVAL)}
	}
	m := g.membership
	if m.mayTakeFastPath() {
		released := m.guards.Load().TryRelease(g.checkout)
		if released {
			return nil
		}
	}
	return m.file.pathError("release", m.endCheckout(g.checkout))
}

// endCheckout ends a checkout, with the locks of its owner.
func (m *membership) endCheckout(checkout table.Checkout) error {
	pool := m.guards.Load()
	lasted := pool.End(checkout)
	if !lasted {
		return releasedError{}
	}
	err := locker{m, checkout.Owner}.unlockAll()
	pool.Put(checkout.Owner, err == nil)
	return err
}

// guardPool returns the pool of the Guards' owners, which it makes at the first need.
func (m *membership) guardPool() *table.Pool {
	if m.guards.Load() == nil {
		m.guards.CompareAndSwap(nil, m.self.NewPool())
	}
	// A Close that came first has found no pool to close.
	if m.file.isClosed() {
		m.closeGuards()
	}
	return m.guards.Load()
}

func (m *membership) closeGuards() {
	if pool := m.guards.Load(); pool != nil {
		pool.Close()
	}
}
