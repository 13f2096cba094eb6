package locks

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/table"
)

// waitInKernel waits for a lock that an outsider holds. It is for table.LockOptions.
func (fm *fileMirror) waitInKernel(ctx context.Context, d *description, lock table.Request) (leave func(), err error) {
	w := &kernelWaiter{fm.locks(ctx), fm, d}
	if fm.space == rangeSpace {
		return mirror.Queue(ctx, w, fm.file.source, lock)
	}
	adopt := func(own mirror.Kernel) {
		fm.setFDLocked(mirrorFD{ref: source.NewFD(own.FD), mode: d.handle.Mode()})
	}
	return mirror.QueueForFlock(ctx, w, fm.file.source, lock.Type, adopt)
}

// A kernelWaiter is a fileMirror, as one request that waits in the kernel uses it.
type kernelWaiter struct {
	tableLocks
	mirror      *fileMirror
	description *description
}

var _ mirror.Holder = (*kernelWaiter)(nil)

// Reopen implements mirror.Holder.
func (w *kernelWaiter) Reopen(typ table.Type) (mirror.Kernel, error) {
	h := w.description.handle
	// A write lock passes to the mirror by way of a read lock, which takes read access.
	if typ == table.Write && !w.flock {
		if fd, err := h.Reopen(unix.O_RDWR); err == nil {
			return w.mirror.kernelOn(fd, unix.O_RDWR), nil
		}
	}
	fd, err := h.Reopen(h.Mode())
	return w.mirror.kernelOn(fd, h.Mode()), err
}

// WithUnion implements mirror.Holder.
func (w *kernelWaiter) WithUnion(ctx context.Context, work func(*mirror.Union)) error {
	fm := w.mirror
	if err := fm.mu.lockContext(ctx); err != nil {
		return err
	}
	defer fm.mu.unlock()
	// A flock brings its own descriptor.
	if !w.flock {
		if err := fm.ensureFDLocked(w.description, w.tableLocks, table.Write); err != nil {
			return err
		}
	}
	work(&fm.union)
	return nil
}

// WithUnionEventually implements mirror.Holder.
func (w *kernelWaiter) WithUnionEventually(ctx context.Context, work func(*mirror.Union)) {
	fm := w.mirror
	if err := fm.mu.lockContext(ctx); err == nil {
		defer fm.mu.unlock()
		work(&fm.union)
		fm.afterChangeLocked(w.tableLocks)
		return
	}

	// The mutex's holder may be waiting for a stopped process, and this request has to stay killable.
	fm.file.retain()
	go func() {
		defer fm.file.release()
		fm.mu.lock()
		defer fm.mu.unlock()
		work(&fm.union)
		fm.afterChangeLocked(w.tableLocks)
	}()
}
