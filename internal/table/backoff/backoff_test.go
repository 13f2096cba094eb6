package backoff

import (
	"context"
	"testing"
	"time"
)

const millisecond = int64(time.Millisecond)

// loadAt returns a Load that has had a grant at each interval, and the time of the last.
func loadAt(interval time.Duration, blocked int64) (load *Load, now int64) {
	load = new(Load)
	load.Blocked.Store(blocked)
	now = int64(time.Hour)
	for range 3 * grantsPerSample {
		now += int64(interval)
		load.CountGrant(now)
	}
	return load, now
}

func TestOnlyAHighRateIsBusyAndOnlyForAWhile(t *testing.T) {
	for _, c := range []struct {
		interval time.Duration
		blocked  int64
		busy     bool
	}{{100 * time.Microsecond, 0, true}, {time.Millisecond, 0, false}, {time.Millisecond, 500, true}, {time.Second, 50_000, false}} {
		load, now := loadAt(c.interval, c.blocked)
		if load.IsBusy(now) != c.busy || load.IsBusy(now+6*int64(time.Second)) {
			t.Errorf("%+v: busy is %v", c, load.IsBusy(now))
		}
	}
}

func TestRetriesEndAfterOnePeriod(t *testing.T) {
	for blocked, want := range map[int64]int64{0: 20, 100: 120, 50_000: 1000} {
		load, now := loadAt(time.Microsecond, blocked)
		r := NewRetries(1)
		ctx := context.Background()
		if !r.Pause(ctx, load, now) || !r.Pause(ctx, load, now+(want-1)*millisecond) || r.Pause(ctx, load, now+want*millisecond) {
			t.Errorf("beside %d blocked requests, retries do not last %d ms", blocked, want)
		}
	}
}
