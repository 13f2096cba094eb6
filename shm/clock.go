package shm

import (
	"sync"
	"time"

	"github.com/rlfs/rlfs/internal/proc"
)

// Locks are stamped with CLOCK_BOOTTIME, which Go can read only by a system
// call. So it is derived from the runtime's clock, which stops during a suspend.

var clockStart, bootAtStart = time.Now(), proc.BootClock()

// roughClock is early by the length of any suspend, which only makes ages too great.
func roughClock() int64 { return int64(bootAtStart + time.Since(clockStart)) }

var calibration struct {
	sync.Mutex
	offset time.Duration // of CLOCK_BOOTTIME from the runtime's clock
	drift  time.Duration // of the wall clock from the runtime's, when offset was taken
}

// exactClock is for the fork guard: it is never early, never goes back, and is
// at most microseconds late. A suspend shows as a jump of the wall clock.
func exactClock() int64 {
	c := &calibration
	c.Lock()
	defer c.Unlock()
	now := time.Now()
	elapsed := now.Sub(clockStart)
	if drift := now.Round(0).Sub(clockStart.Round(0)) - elapsed; c.offset == 0 || (drift-c.drift).Abs() > 100*time.Microsecond {
		// Each try is late by the time between its two readings.
		best := forever
		for range 5 {
			before := time.Since(clockStart)
			best = min(best, proc.BootClock()-before)
		}
		c.offset, c.drift = max(c.offset, best), drift
	}
	return int64(c.offset + elapsed)
}
