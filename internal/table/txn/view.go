package txn

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/mutex"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/store"
)

// HeaderIsValid reports whether the header shows no damage.
func HeaderIsValid(h *layout.Header) bool {
	return h.Magic == layout.Magic && h.Version == layout.Version && h.Broken == 0
}

// CatchFaults runs work, which touches a table, and returns as an error the panics
// that a damaged or truncated one can cause.
func CatchFaults(work func()) (err error) {
	wasPanicOnFault := debug.SetPanicOnFault(true)
	defer func() {
		debug.SetPanicOnFault(wasPanicOnFault)
		if fault := recover(); fault != nil {
			err = explain(fault)
		}
	}()
	work()
	return nil
}

// CatchFaults is the function of that name, with the table named in its error.
func (r *Runner) CatchFaults(work func()) error { return r.WrapError(CatchFaults(work)) }

// explain returns the error for a panic that a damaged table can cause. It passes any other panic
// on.
func explain(fault any) error {
	switch fault.(type) {
	case layout.Damage, runtime.Error:
		return fmt.Errorf("%w (%v)", segment.ErrDamaged, fault)
	}
	if fault == store.ErrUnmappable {
		return store.ErrUnmappable
	}
	panic(fault)
}

// TryView runs read without the mutex, and reports whether the table stood still meanwhile. If it
// did not, read has seen garbage and its results are void.
//
// The order holds by Go's memory model, and so on arm64. The first load of a free mutex follows the
// last writer's release. The closing read-modify-write either precedes the next writer's acquire,
// so that all of read does, or it sees that writer. A mere load there could be done before read's
// own.
func (r *Runner) TryView(read func(*store.View)) (steady bool, err error) {
	h := r.Store.Header
	var committed uint64
	var valid bool
	if err := r.CatchFaults(func() {
		valid = HeaderIsValid(h)
		committed = atomic.LoadUint64(&h.Committed)
		steady = atomic.LoadUint64(&h.Mutex) == 0 && h.NeedsRecovery == 0
	}); err != nil {
		return true, err
	}
	if !valid {
		return true, r.WrapError(segment.ErrDamaged)
	}
	if !steady {
		return false, nil
	}
	err = r.CatchFaults(func() {
		view := store.ViewOf(r.Memory)
		read(&view)
	})
	_ = CatchFaults(func() { steady = atomic.AddUint64(&h.Mutex, 0) == 0 && atomic.LoadUint64(&h.Committed) == committed })
	return steady, err
}

// View runs read on a table that stands still. It does so beside other readers if it can, and under the
// mutex if writers keep interfering. read may so run several times.
func (r *Runner) View(ctx context.Context, limit time.Duration, read func(*store.View)) error {
	if !r.Retain() {
		return os.ErrClosed
	}
	defer r.Release()
	for range 3 {
		hasSlots := false
		steady, err := r.TryView(func(v *store.View) {
			hasSlots = v.Slots() != 0
			if !hasSlots {
				read(v)
			}
		})
		if hasSlots {
			break // the trees lack the locks in slots, until a transaction has moved them there
		}
		if steady {
			return err
		}
		mutex.Pause(1024)
	}
	return r.Update(ctx, limit, func() { read(&r.Store.View) })
}

// Scan returns store.View.Scan of a table in memory, and tries for one that no change came between.
func Scan(memory store.Memory) (entries []store.Entry, err error) {
	valid := false
	err = CatchFaults(func() {
		for range 3 {
			v := store.ViewOf(memory)
			before := atomic.LoadUint64(&v.Header.Committed)
			entries = v.Scan()
			valid = HeaderIsValid(v.Header)
			atomic.AddUint64(&v.Header.Mutex, 0) // it orders the scan before the load; see TryView
			if atomic.LoadUint64(&v.Header.Committed) == before {
				return
			}
		}
	})
	if err == nil && !valid {
		err = segment.ErrDamaged
	}
	return entries, err
}

// Path returns the name that the file had at its first lock, or "".
func (r *Runner) Path() (path string) {
	_ = CatchFaults(func() { path = string(r.Store.Header.Path[:r.Store.Header.PathLen]) })
	return path
}
