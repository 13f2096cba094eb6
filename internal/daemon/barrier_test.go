package daemon

import (
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyAStallLetsProgramsInEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var lowered atomic.Int32
		b := newBarrier(func() { lowered.Add(1) }, slog.New(slog.DiscardHandler))
		for range 100 {
			time.Sleep(maxStall - time.Second)
			b.extend()
		}
		if lowered.Load() != 0 {
			t.Fatal("programs are let in while volumes are still being mounted")
		}
		for range 2 {
			time.Sleep(maxStall + time.Second)
			b.extend()
		}
		if n := lowered.Load(); n != 1 {
			t.Fatalf("a stall lets programs in %d times", n)
		}
	})
}
