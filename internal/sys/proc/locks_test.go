package proc

import (
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

func TestNoLockIsMissedWhileOthersComeAndGo(t *testing.T) {
	create := func() *os.File {
		file, err := os.CreateTemp(t.TempDir(), "")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { file.Close() })
		return file
	}
	const steady, first = 200, 7_654_321_000
	file, other := create(), create()
	for i := range int64(steady) {
		if err := unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: first + 2*i, Len: 1}); err != nil {
			t.Fatal(err)
		}
	}
	var stop atomic.Bool
	var group sync.WaitGroup
	defer group.Wait()
	defer stop.Store(true)
	group.Go(func() {
		for !stop.Load() {
			_ = unix.Flock(int(other.Fd()), unix.LOCK_EX)
			_ = unix.Flock(int(other.Fd()), unix.LOCK_UN)
		}
	})
	for range 30 {
		list, err := ListLocks()
		seen := map[int64]bool{}
		for _, l := range ParseLocks(list) {
			if l.Start >= first && l.Start < first+2*steady {
				seen[l.Start] = true
			}
		}
		if err != nil || len(seen) != steady {
			t.Fatalf("%d of %d locks, error %v", len(seen), steady, err)
		}
	}
}
