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

// Sound reports whether the header shows no damage.
func Sound(h *layout.Header) bool {
	return h.Magic == layout.Magic && h.Version == layout.Version && h.Broken == 0
}

// Guard runs work, which touches a table, and returns as an error the panics
// that a damaged or truncated one can cause.
func Guard(work func()) (err error) {
	shielded := debug.SetPanicOnFault(true)
	defer func() {
		debug.SetPanicOnFault(shielded)
		if fault := recover(); fault != nil {
			err = explain(fault)
		}
	}()
	work()
	return nil
}

// Guard is the function of that name, with the table named in its error.
func (r *Runner) Guard(work func()) error { return r.Fail(Guard(work)) }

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

// Peek runs look without the mutex, and reports whether the table stood still
// meanwhile. If it did not, look saw garbage and its results are void.
//
// The order holds by Go's memory model, and so on arm64. The first load of a
// free mutex follows the last writer's release. The closing read-modify-write
// either precedes the next writer's acquire, so that all of look does, or it
// sees that writer. A mere load there could be done before look's own.
func (r *Runner) Peek(look func(*store.View)) (steady bool, err error) {
	h := r.Store.H
	var committed uint64
	var sound bool
	if err := r.Guard(func() {
		sound, committed = Sound(h), atomic.LoadUint64(&h.Committed)
		steady = atomic.LoadUint64(&h.Mutex) == 0 && h.Unsettled == 0
	}); err != nil {
		return true, err
	} else if !sound {
		return true, r.Fail(segment.ErrDamaged)
	} else if !steady {
		return false, nil
	}
	err = r.Guard(func() {
		view := store.ViewOf(r.Memory)
		look(&view)
	})
	_ = Guard(func() { steady = atomic.AddUint64(&h.Mutex, 0) == 0 && atomic.LoadUint64(&h.Committed) == committed })
	return steady, err
}

// Look runs look on a steady table: beside other readers if it can, and under
// the mutex if writers keep interfering or slots hold locks. look may run several times.
func (r *Runner) Look(ctx context.Context, limit time.Duration, look func(*store.View)) error {
	if !r.Retain() {
		return os.ErrClosed
	}
	defer r.Release()
	for tries, slotted := 0, false; tries < 3 && !slotted; tries++ {
		steady, err := r.Peek(func(v *store.View) {
			slotted = v.Slots() != 0
			if !slotted {
				look(v)
			}
		})
		if steady && !slotted {
			return err
		} else if !steady {
			mutex.Pause(1024)
		}
	}
	return r.Update(ctx, limit, func() { look(&r.Store.View) })
}

// Scan returns store.View.Scan of a table in memory, and tries for one that no change came between.
func Scan(memory store.Memory) (entries []store.Entry, err error) {
	sound := false
	err = Guard(func() {
		for range 3 {
			v := store.ViewOf(memory)
			before := atomic.LoadUint64(&v.H.Committed)
			entries, sound = v.Scan(), Sound(v.H)
			if atomic.AddUint64(&v.H.Mutex, 0); atomic.LoadUint64(&v.H.Committed) == before {
				return
			}
		}
	})
	if err == nil && !sound {
		err = segment.ErrDamaged
	}
	return entries, err
}

// Path returns the name that the file had at its first lock, or "".
func (r *Runner) Path() (path string) {
	_ = Guard(func() { path = string(r.Store.H.Path[:r.Store.H.PathLen]) })
	return path
}
