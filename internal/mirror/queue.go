package mirror

import (
	"context"

	"github.com/rlfs/rlfs/internal/table"
)

// A request that an outsider's kernel lock holds up waits in the kernel's queue, and so takes turns
// with other programs. Two things make that delicate. The lock that it gets there has to become the
// Union's with no gap, or the next in line would take it. And the wait must never weaken what the
// Union gains meanwhile.

// A Holder keeps a Union, and is what Queue needs of it.
type Holder interface {
	Locks
	// Reopen returns a new description of the file that can take a lock of that type.
	Reopen(typ table.Type) (Kernel, error)
	// WithUnion runs work alone on the Union, whose descriptor can take a write lock.
	WithUnion(ctx context.Context, work func(*Union)) error
	// WithUnionEventually runs work alone on the Union, even though ctx has ended. It may do so
	// after it has returned.
	WithUnionEventually(ctx context.Context, work func(*Union))
}

// Queue waits for a range in the kernel, as table.LockOptions.WaitInKernel does.
func Queue(ctx context.Context, h Holder, source Source, r table.Request) (leave func(), err error) {
	// If every thread is taken, no description is opened in vain.
	noThreadLeft := len(waitingThreads) == cap(waitingThreads)
	if !source.CanWait(r.Type, false) || noThreadLeft {
		return nil, ErrCannotWait
	}
	if r.Type == table.Read {
		return queueToRead(ctx, h, r.Range)
	}
	return queueToWrite(ctx, h, r.Range)
}

// queueToRead waits on a description of its own, since on the Union's it could downgrade a write
// lock. The Union can then take the same read lock beside it.
func queueToRead(ctx context.Context, h Holder, at table.Range) (leave func(), err error) {
	own, err := h.Reopen(table.Read)
	if err != nil {
		return nil, err
	}
	return own.Close, own.Wait(ctx, table.Read, at)
}

// queueToWrite waits on a description of its own too. The Union's stands for many owners. If it held
// one's lock while it waited for another, the kernel would fail an outsider with EDEADLK where there
// is no cycle.
func queueToWrite(ctx context.Context, h Holder, at table.Range) (leave func(), err error) {
	held, err := h.Held(at)
	if err != nil || len(held) > 0 {
		return nil, ErrCannotWait // it would wait for the Union's own lock
	}
	own, err := h.Reopen(table.Write)
	if err != nil {
		return nil, err
	}
	defer own.Close()
	if err := own.Wait(ctx, table.Write, at); err != nil {
		return nil, err
	}
	if err := h.WithUnion(ctx, func(u *Union) { u.takeOver(own, at) }); err != nil {
		return nil, err
	}
	return func() { leaveQueue(ctx, h, at) }, nil
}

// QueueOnUnion is Queue for a Union that stands for a single owner, whose waits the kernel so judges
// rightly. A write lock is waited for on the Union's own description, which it can only strengthen.
// An upgrade then has a place in the kernel's queue too.
func QueueOnUnion(ctx context.Context, h Holder, union Kernel, r table.Request) (leave func(), err error) {
	if r.Type == table.Read || !union.Source.CanWait(r.Type, false) {
		return Queue(ctx, h, union.Source, r)
	}
	trim := func(u *Union) { u.Trim(h, r.Range) }
	return func() { h.WithUnionEventually(ctx, trim) }, union.Wait(ctx, table.Write, r.Range)
}

// QueueForFlock is Queue for a flock. It always waits on a description of its own, since a flock
// that has to wait first drops the one that its description has.
//
// Once an exclusive one is granted, the Union can be holding nothing. So adopt, which runs alone on
// the Union, makes that description the Union's, and takes over its descriptor.
func QueueForFlock(ctx context.Context, h Holder, source Source, typ table.Type, adopt func(Kernel)) (leave func(), err error) {
	if !source.CanWait(typ, true) {
		return nil, ErrCannotWait
	}
	if typ == table.Read {
		return queueToRead(ctx, h, table.Everything)
	}
	own, err := h.Reopen(table.Write)
	if err != nil {
		return nil, err
	}
	if err := own.Wait(ctx, table.Write, table.Everything); err != nil {
		return own.Close, err
	}
	err = h.WithUnion(ctx, func(u *Union) {
		*u = Union{Kernel: own, queued: u.queued + 1}
		adopt(own)
	})
	if err != nil {
		return own.Close, err
	}
	return func() { leaveQueue(ctx, h, table.Everything) }, nil
}

// leaveQueue gives up what a wait has gained in the kernel and the table has not granted.
func leaveQueue(ctx context.Context, h Holder, at table.Range) {
	h.WithUnionEventually(ctx, func(u *Union) {
		u.queued--
		u.Trim(h, at)
	})
}
