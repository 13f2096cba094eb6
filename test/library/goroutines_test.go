package library_test

import (
	"context"
	"errors"
	"os"
	"runtime"
	"sync"
	"testing"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/rllock"
	"github.com/rlfs/rlfs/test/internal/kit"
)

func threads() int { return len(proc.Numbers("/proc/self/task")) }

func TestEndedWaitsLeakNothing(t *testing.T) {
	for name, want := range map[string]error{"cancel": context.Canceled, "close": os.ErrClosed} {
		t.Run(name, func(t *testing.T) {
			w := kit.New(t)
			opened(w).Do("lock f w 0 0")
			goroutines, before := runtime.NumGoroutine(), threads()
			for range 30 {
				f := kit.Open(t, w.Dir+"/file")
				ctx, cancel := context.WithCancel(context.Background())
				results := make(chan error)
				for range 10 {
					go func() { results <- f.Lock(ctx, 0, 1) }()
				}
				kit.Until(t, "all wait", func() bool { return w.Waiters(os.Getpid()) == 10 })
				if name == "cancel" {
					cancel()
				} else {
					kit.Must(t, f.Close())
				}
				for range 10 {
					if err := <-results; !errors.Is(err, want) {
						t.Fatalf("got %v", err)
					}
				}
				cancel()
			}
			kit.Until(t, "the goroutines are gone", func() bool { return runtime.NumGoroutine() <= goroutines })
			if locks := w.Locks(); len(locks) != 1 || threads() > before+10 {
				t.Fatalf("threads went from %d to %d; locks: %+v", before, threads(), locks)
			}
		})
	}
}

func TestGoroutinesWithTheirOwnFilesExcludeEachOther(t *testing.T) {
	w := kit.New(t)
	var group sync.WaitGroup
	counter := 0 // the race detector sees the lock order these
	for i := range 16 {
		group.Go(func() {
			for range 300 {
				f, err := rllock.Open(w.Dir+"/file", os.O_RDWR|os.O_CREATE, 0o666)
				f.SetFair(i%2 == 0)
				if err = errors.Join(err, f.Lock(context.Background(), 0, 1)); err == nil {
					counter++
				}
				if err := errors.Join(err, f.Close()); err != nil {
					t.Error(err)
				}
			}
		})
	}
	if group.Wait(); counter != 16*300 {
		t.Fatalf("counted %d", counter)
	}
	w.ExpectNoTables()
}
