//go:build !race

package scale_test

import (
	"context"
	"fmt"
	"os"
	"sync"
	"testing"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/test/internal/kit"
)

func TestManyWaitersTakeFewThreads(t *testing.T) {
	const waiters = 10_000
	for _, files := range []int{1, 500} {
		t.Run(fmt.Sprint(files, " files"), func(t *testing.T) {
			w := newWorld(t)
			holder := w.Peer()
			var group sync.WaitGroup
			for i := range files {
				holder.Do("open %d %s/%[1]d; lock %[1]d w 0 0", i, w.Dir)
				f := kit.Open(t, fmt.Sprint(w.Dir, "/", i))
				f.SetFair(i%2 == 0)
				for j := range waiters / files {
					group.Go(func() {
						if err := f.Lock(context.Background(), int64(j), 1); err != nil {
							t.Error(err)
						}
					})
				}
			}
			kit.Until(t, "all wait", func() bool { return w.Waiters(os.Getpid()) == waiters })
			if n := len(proc.Numbers("/proc/self/task")); n > 250 { // on a busy machine, Go adds some for system calls that are slow
				t.Errorf("%d threads", n)
			}
			holder.Reap()
			group.Wait()
			w.Check()
		})
	}
}

func TestTenThousandFilesLockedByTheLibrary(t *testing.T) {
	w := newWorld(t)
	for i := range 10_000 {
		kit.Must(t, kit.Open(t, fmt.Sprint(w.Dir, "/", i)).Lock(context.Background(), 0, 0))
	}
	w.Peer().Do("open f %s/9999", w.Dir).Expect("EAGAIN", "lock f r 0 0")
}
