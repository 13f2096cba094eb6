package locks

import (
	"context"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table"
)

// A request that an outsider's kernel lock holds up waits in the kernel's queue, and so takes turns with other
// programs. The lock that it gets there has to become the mirror's with no gap, or the next in line would take it.
// And the wait must never weaken what the mirror gains meanwhile. So each kind of request waits in its own way.

// queue is for table.LockOptions.
func (c *call) queue(ctx context.Context, request table.Request) (leave func(), err error) {
	switch {
	case !c.file.canQueue():
		return nil, mirror.ErrCannotWait
	case request.Type == table.Read:
		return c.queueToRead(ctx, request.Range)
	case c.taker.kind == table.FlockCall:
		return c.queueForExclusiveFlock(ctx)
	}
	return c.queueToWrite(ctx, request.Range)
}

// canQueue is false on a network source. No signal is sure to end a wait there, and a thread that outlasted the server would hold up the next.
func (f *file) canQueue() bool {
	return f.place.Route != locate.NoMount || !backing.Remote(f.place.Filesystem)
}

// queueToRead waits on a description of its own, since the mirror can take the same lock beside it.
func (c *call) queueToRead(ctx context.Context, at table.Range) (leave func(), err error) {
	own, err := c.m.reopened(c.description, c.handle.Mode())
	if err != nil {
		return nil, err
	}
	return own.drop, own.kernel(c.file, c.taker.kind == table.FlockCall).Wait(ctx, table.Read, at)
}

// queueToWrite waits on a description of its own. The mirror's stands for many programs, and if it held
// one's lock while it waited for another, the kernel would fail an outsider with EDEADLK where there is no cycle.
func (c *call) queueToWrite(ctx context.Context, at table.Range) (leave func(), err error) {
	m := c.m
	f := c.file
	r := f.mirrorOf(false)
	locks := m.locksOf(ctx, f, r)
	if held, err := locks.Held(at); err != nil || len(held) > 0 {
		return nil, mirror.ErrCannotWait // it would wait for its own lock
	}
	own, err := m.reopenedToReadToo(c.description)
	if err != nil {
		return nil, err
	}
	defer own.drop()
	kernel := own.kernel(f, false)
	if err := kernel.Wait(ctx, table.Write, at); err != nil {
		return nil, err
	}

	if err := r.lock(ctx); err != nil {
		return nil, err
	}
	defer r.unlock()
	m.ensureAccessLocked(c.description, r, locks, table.Write)
	r.TakeOver(kernel, at)
	r.queued++
	return func() { c.leaveQueue(ctx, r, at) }, nil
}

// queueForExclusiveFlock waits on a description of its own: a flock that has to wait first drops the one that its
// description has. Once it is granted, the mirror can be holding nothing, and so moves to that description.
func (c *call) queueForExclusiveFlock(ctx context.Context) (leave func(), err error) {
	m := c.m
	f := c.file
	own, err := m.reopened(c.description, c.handle.Mode())
	if err != nil {
		return nil, err
	}
	kernel := own.kernel(f, true)
	if err := kernel.Wait(ctx, table.Write, mirror.Everything); err != nil {
		return own.drop, err
	}

	r := f.mirrorOf(true)
	if err := r.lock(ctx); err != nil {
		return own.drop, err
	}
	defer r.unlock()
	r.Union = mirror.Union{Kernel: kernel}
	m.lendLocked(f, r, own)
	r.queued++
	return func() { c.leaveQueue(ctx, r, mirror.Everything) }, nil
}

// leaveQueue gives up what a wait has gained in the kernel and the table has not granted. ctx has ended.
func (c *call) leaveQueue(ctx context.Context, r *fileMirror, at table.Range) {
	m := c.m
	f := c.file
	leaveLocked := func() {
		defer r.unlock()
		r.queued--
		locks := m.locksOf(ctx, f, r)
		r.Trim(locks, at)
		m.settleMirrorLocked(f, r, locks)
	}
	if r.lock(ctx) == nil {
		leaveLocked()
		return
	}
	// The mutex's holder may be waiting for a stopped process, and this request has to stay killable.
	m.retainFile(f)
	go func() {
		defer m.leaveFile(f)
		r.mustLock()
		leaveLocked()
	}()
}
