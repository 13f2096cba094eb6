// Package backoff paces the requests that ask again for a busy file's lock before they queue for it.
//
// A queue hands a free range to a waiter that is asleep, and the range stays unused until that one
// has been scheduled. Where locks are held for microseconds, newcomers pile up behind it, with
// their other locks held, and from then on every lock costs a sleep and a wake-up. That is a lock
// convoy. So while a process locks a file at a high rate, its blocked requests first retry, and a
// free range goes to whoever is running.
//
// Invariants: a process that locks at a lower rate never retries. A request retries for a bounded
// time, and then queues, where no later request that waits can overtake it. The package has no mutex.
package backoff

import (
	"context"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/table/mutex"
)

const (
	// A table is busy after a process has had grantsPerSample locks within one period, and stays so for
	// busyPeriods.
	grantsPerSample = 64
	busyPeriods     = 5

	// The first pauses spin, for a holder that runs on another CPU. The next yield, for one that is a
	// preempted goroutine of this process. They do not call sched_yield, which beside unrelated busy
	// processes gives away a whole time slice.
	spins, spinCycles = 3, 4096
	yields            = 2
	// A request for several ranges is most likely its caller's only one. Nobody then waits behind it,
	// so it may sleep for longer.
	firstSleep, firstSleepOfBatch = 20 * time.Microsecond, 400 * time.Microsecond

	// A request retries for one period, which grows with the number of blocked requests, as a wait in
	// the queue would. With a fixed one, a few hundred goroutines would all reach its end and form the
	// convoy. Their rate would then be too low for them ever to retry again.
	leastPeriod, periodPerBlocked, greatestPeriod = 20 * time.Millisecond, time.Millisecond, time.Second
	// sleepsPerPeriod bounds a single sleep to a part of the period.
	sleepsPerPeriod = 16
)

// Load is how heavily this process uses one table. Its zero value is idle. Times are nanoseconds of
// one monotonic clock.
type Load struct {
	grants      uint32
	sampleBegan int64
	busyUntil   atomic.Int64
	// Blocked counts the requests that sleep, here or in the queue.
	Blocked atomic.Int64
}

// CountGrant records that the process has taken a lock. Calls must not overlap.
func (l *Load) CountGrant(now int64) {
	l.grants++
	if l.grants%grantsPerSample != 0 {
		return
	}
	if period := int64(l.period()); now-l.sampleBegan < period {
		l.busyUntil.Store(now + busyPeriods*period)
	}
	l.sampleBegan = now
}

// IsBusy reports whether the process has lately taken locks at a high rate.
func (l *Load) IsBusy(now int64) bool { return now < l.busyUntil.Load() }

func (l *Load) period() time.Duration {
	return min(leastPeriod+time.Duration(l.Blocked.Load())*periodPerBlocked, greatestPeriod)
}

// Retries is the state of one request that retries.
type Retries struct {
	pauses    int
	began     int64
	nextSleep time.Duration
}

// NewRetries returns the state of a request for so many ranges, before its first pause.
func NewRetries(ranges int) Retries {
	if ranges > 1 {
		return Retries{nextSleep: firstSleepOfBatch}
	}
	return Retries{nextSleep: firstSleep}
}

// Pause waits before the next attempt. It returns false if the request should queue instead.
func (r *Retries) Pause(ctx context.Context, load *Load, now int64) bool {
	if r.pauses == 0 {
		r.began = now
	}
	r.pauses++
	period := load.period()
	if !load.IsBusy(now) || now-r.began >= int64(period) {
		return false
	}
	switch {
	case r.pauses <= spins:
		mutex.Pause(spinCycles)
	case r.pauses <= spins+yields:
		runtime.Gosched()
	default:
		load.Blocked.Add(1)
		sleep(ctx, r.nextSleep)
		load.Blocked.Add(-1)
		r.nextSleep = min(2*r.nextSleep, period/sleepsPerPeriod)
	}
	return ctx.Err() == nil
}

// sleep ends early with ctx, if it is long enough for that to be worth a timer.
func sleep(ctx context.Context, d time.Duration) {
	if d <= time.Millisecond {
		time.Sleep(d)
		return
	}
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
