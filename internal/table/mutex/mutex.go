// Package mutex is a lock between processes that names its holder.
//
// The word is 0, or the holder's session shifted left by one, with bit 0 set
// while someone sleeps on it. Taking the lock and recording the holder are one
// instruction, so a holder killed at any point can be told from a slow one.
package mutex

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/sys/futex"
	"github.com/rlfs/rlfs/internal/table/layout"
)

var multicore = runtime.NumCPU() > 1

// TryLock takes a free mutex for the session.
//
//go:nosplit
func TryLock(word *uint64, session uint64) bool {
	return atomic.CompareAndSwapUint64(word, 0, session<<1)
}

// Spin tries for some microseconds to take the mutex. The pauses grow, which
// leaves the holder its cache lines for a run of operations.
func Spin(word *uint64, session uint64) bool {
	for pause := 1024; multicore && pause <= 32768; pause *= 2 {
		Pause(pause)
		if atomic.LoadUint64(word) == 0 && TryLock(word, session) {
			return true
		}
	}
	return false
}

// Pause burns about n cycles without touching memory.
//
//go:noinline
func Pause(n int) {
	for ; n > 0; n-- {
	}
}

// Holder returns the session that has the mutex, or 0.
func Holder(word *uint64) uint64 { return atomic.LoadUint64(word) >> 1 }

// Steal takes the mutex from a dead holder, if that still has it.
func Steal(word *uint64, dead, session uint64) bool {
	old := atomic.LoadUint64(word)
	return old != 0 && old>>1 == dead && atomic.CompareAndSwapUint64(word, old, session<<1|old&1)
}

// Await sleeps until the mutex is released, for at most limit.
func Await(word *uint64, limit time.Duration) {
	if old := atomic.LoadUint64(word); old != 0 && atomic.CompareAndSwapUint64(word, old, old|1) {
		futex.Wait(layout.LowHalf(word), uint32(old|1), limit)
	}
}

// Unlock releases the mutex. It adds no point at which the goroutine could be preempted first.
//
//go:nosplit
func Unlock(word *uint64) {
	if atomic.SwapUint64(word, 0)&1 != 0 {
		wake(word)
	}
}

func wake(word *uint64) { futex.Wake(layout.LowHalf(word)) }
