package library_test

import (
	"context"
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/testutil"
	"github.com/rlfs/rlfs/rllock"
	"github.com/rlfs/rlfs/shm"
	"github.com/rlfs/rlfs/test/internal/kit"
)

var background = context.Background()

func byteAt(offset int64) rllock.Span { return rllock.Span{Start: offset, Length: 1} }

func acquire(t *testing.T, f *rllock.File, spans ...rllock.Span) *rllock.Guard {
	t.Helper()
	guard, err := f.TryAcquire(spans...)
	if guard == nil {
		t.Fatalf("%+v is refused: %v", spans, err)
	}
	return guard
}

// inBackground runs an acquisition and then its release, and gives the error of either.
func inBackground(ctx context.Context, f *rllock.File, spans ...rllock.Span) <-chan error {
	result := make(chan error, 1)
	go func() {
		guard, err := f.AcquireAll(ctx, spans...)
		if err == nil {
			err = guard.Release()
		}
		result <- err
	}()
	return result
}

func expect(t *testing.T, result <-chan error, want error) {
	t.Helper()
	select {
	case err := <-result:
		if !errors.Is(err, want) {
			t.Fatalf("got %v, want %v", err, want)
		}
	case <-time.After(kit.Patience):
		t.Fatal("the wait does not end")
	}
}

// awaitWaiter returns when this process waits for a byte.
func awaitWaiter(t *testing.T, w *kit.World, offset int64) {
	t.Helper()
	kit.Until(t, "it waits", func() bool {
		return slices.ContainsFunc(w.Locks(), func(l shm.Lock) bool { return l.Waiting && l.PID == os.Getpid() && l.Start == offset })
	})
}

func TestTheStoreIsExactOnOneSharedFile(t *testing.T) {
	const goroutines, accounts = 16, 8
	onEachRoute(t, func(t *testing.T, w *kit.World, r route, opens func() *rllock.File) {
		f := opens()
		kit.Must(t, f.Truncate(16*accounts))
		count := map[bool]int{false: 500, true: 25}[r.mounted] * testutil.Scale(1, 10)
		var peers []*kit.Peer
		for i, how := range []string{"all", "all", "nested"} {
			p := w.Peer().Do("%s f %s", map[bool]string{false: "open", true: "mopen"}[r.mirrored], f.Name())
			if i == 1 {
				p.Do("fair f")
			}
			p.Send("store f %s %d %d %d %d", how, i, goroutines, count, accounts)
			peers = append(peers, p)
		}
		for _, p := range peers {
			p.Gets("ok")
		}
		data, err := os.ReadFile(w.Dir + "/file")
		kit.Must(t, err)
		var total, transfers uint64
		for account := range slices.Chunk(data, 16) {
			total += binary.LittleEndian.Uint64(account)
			transfers += binary.LittleEndian.Uint64(account[8:])
		}
		if total != 0 || transfers != uint64(len(peers)*goroutines*count) {
			t.Fatalf("the total is %d, after %d transfers", int64(total), transfers)
		}
	})
}

func TestGuardsTakeNoDescriptors(t *testing.T) {
	onEachRoute(t, func(t *testing.T, _ *kit.World, _ route, opens func() *rllock.File) {
		f := opens()
		acquire(t, f, byteAt(0))
		before := len(proc.Numbers("/proc/self/fd"))
		for i := range int64(300) {
			acquire(t, f, byteAt(2+2*i), rllock.Span{Start: 1, Length: 1, Shared: true})
		}
		if after := len(proc.Numbers("/proc/self/fd")); after > before {
			t.Fatalf("descriptors went from %d to %d", before, after)
		}
	})
}

func TestACrowdOfWaitingGuardsTakesFewDescriptorsAndIsServed(t *testing.T) {
	const crowd = 600
	onEachRoute(t, func(t *testing.T, w *kit.World, r route, opens func() *rllock.File) {
		f := opens()
		holder := acquire(t, opens(), rllock.Span{})
		var results []<-chan error
		for i := range int64(crowd) {
			results = append(results, inBackground(background, f, byteAt(i)))
		}
		// Only so many wait in a mount, each on a thread. The others poll.
		listed := map[bool]int{false: crowd, true: 128}[r.apart]
		kit.Until(t, "they wait", func() bool { return w.Waiters(os.Getpid()) == listed })
		kit.Until(t, "few descriptors are open", func() bool { return len(proc.Numbers("/proc/self/fd")) < crowd/2 })
		kit.Must(t, holder.Release())
		for _, result := range results {
			expect(t, result, nil)
		}
	})
}

func TestCloseEndsGuardsAndTheirWaits(t *testing.T) {
	onEachRoute(t, func(t *testing.T, w *kit.World, _ route, opens func() *rllock.File) {
		f := opens()
		other := opens()
		acquire(t, other, byteAt(1))
		guard := acquire(t, f, byteAt(0))
		behindOwn := inBackground(background, f, byteAt(0))
		behindOther := inBackground(background, f, byteAt(1))
		awaitWaiter(t, w, 1)
		kit.Must(t, f.Close())
		expect(t, behindOwn, os.ErrClosed)
		expect(t, behindOther, os.ErrClosed)
		acquire(t, other, byteAt(0))
		if err := guard.Release(); !errors.Is(err, os.ErrClosed) {
			t.Fatalf("got %v", err)
		}
	})
}

func TestAWaitingAcquireAllHoldsNothingAndNamesTheHolder(t *testing.T) {
	onEachRoute(t, func(t *testing.T, w *kit.World, _ route, opens func() *rllock.File) {
		f := opens()
		other := opens()
		first := acquire(t, other, byteAt(0))
		acquire(t, other, byteAt(10))
		ctx, cancel := context.WithCancel(background)
		defer cancel()
		result := inBackground(ctx, f, byteAt(20), byteAt(10), byteAt(0))
		awaitWaiter(t, w, 0)
		kit.Must(t, first.Release())
		awaitWaiter(t, w, 10)
		kit.Must(t, acquire(t, other, byteAt(0), byteAt(20)).Release())
		cancel()
		ended, _ := errors.AsType[*rllock.WaitError](<-result)
		if ended == nil || ended.Holder == nil || ended.Holder.Start != 10 || ended.Holder.PID != os.Getpid() {
			t.Fatalf("got %v", ended)
		}
		acquire(t, other, byteAt(0), byteAt(20))
	})
}

func TestAGuardsHolderMayWriteUnderMandatoryLocks(t *testing.T) {
	onEachRoute(t, func(t *testing.T, _ *kit.World, r route, opens func() *rllock.File) {
		f := opens()
		acquire(t, f, byteAt(0))
		_, err := f.WriteAt([]byte("x"), 0)
		kit.Must(t, err)
		if _, err := opens().WriteAt([]byte("y"), 0); errors.Is(err, unix.EACCES) != r.mounted {
			t.Fatalf("another File's write gave %v", err)
		}
	}, "--mandatory")
}

func TestARefusedTryAcquireRefusesNobodyElse(t *testing.T) {
	w := kit.New(t)
	f := kit.Open(t, w.Dir+"/file")
	acquire(t, f, byteAt(10))
	var group sync.WaitGroup
	group.Go(func() {
		for range 20_000 {
			if guard, err := f.TryAcquire(byteAt(0), byteAt(10)); guard != nil || err != nil {
				t.Errorf("got %v and %v", guard, err)
			}
		}
	})
	defer group.Wait()
	for range 20_000 {
		kit.Must(t, acquire(t, f, byteAt(0)).Release())
	}
}

// The test takes each byte in turn just before it frees the other, so that both are never free.
func TestAcquireAllIsNotStarvedAndCannotDeadlock(t *testing.T) {
	w := kit.New(t)
	f := kit.Open(t, w.Dir+"/file")
	held := acquire(t, f, byteAt(0))
	result := inBackground(background, f, byteAt(0), byteAt(10))
	for at := int64(0); ; at = 10 - at {
		awaitWaiter(t, w, at)
		next, err := f.TryAcquire(byteAt(10 - at))
		kit.Must(t, err)
		if next == nil {
			break // AcquireAll has kept it
		}
		kit.Must(t, held.Release())
		held = next
	}
	// It holds byte 0 and waits for byte 10, so this wait in the other order closes a cycle.
	expect(t, inBackground(background, f, byteAt(0)), nil)
	kit.Must(t, held.Release())
	expect(t, result, nil)
}

// To the rule for Files this is a cycle of two processes, which would be refused after a second.
func TestGuardsGetNoEDEADLKForLongHolds(t *testing.T) {
	w := kit.New(t)
	f := kit.Open(t, w.Dir+"/file")
	guard := acquire(t, f, byteAt(0))
	peer := opened(w).Do("acquire f a w 1 1")
	peer.Blocks("acquire f b w 0 1")
	ctx, cancel := context.WithTimeout(background, 1500*time.Millisecond)
	defer cancel()
	expect(t, inBackground(ctx, f, byteAt(1)), context.DeadlineExceeded)
	kit.Must(t, guard.Release())
	peer.Gets("ok")
}

func TestFilesOfOneProcessGetNoEDEADLK(t *testing.T) {
	w := kit.New(t)
	a, b := kit.Open(t, w.Dir+"/file"), kit.Open(t, w.Dir+"/file")
	kit.Must(t, errors.Join(a.Lock(background, 0, 1), b.Lock(background, 1, 1)))
	result := make(chan error, 1)
	go func() { result <- a.Lock(background, 1, 1) }()
	awaitWaiter(t, w, 1)
	ctx, cancel := context.WithTimeout(background, 1500*time.Millisecond)
	defer cancel()
	if err := b.Lock(ctx, 0, 1); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %v", err)
	}
	kit.Must(t, b.Unlock(1, 1))
	expect(t, result, nil)
}

func TestFairGuardsQueueBehindAWriter(t *testing.T) {
	w := kit.New(t)
	first := opened(w).Do("acquire f a r 0 1")
	writer, reader := opened(w).Do("fair f"), opened(w).Do("fair f")
	writer.Blocks("acquire f a w 0 1 w 5 1")
	reader.Blocks("acquire f a r 0 1 r 9 1")
	first.Do("release f a")
	writer.Gets("ok")
	writer.Do("release f a")
	reader.Gets("ok")
}

// Only the queue makes a cycle here, and the wait that closes it is not the one in the queue.
func TestAFairQueueMakesNoDeadlockOfNestedGuards(t *testing.T) {
	w := kit.New(t)
	a := opened(w).Do("fair f; acquire f outer w 0 1")
	b := opened(w).Do("fair f; acquire f outer w 10 1")
	wide := opened(w).Do("fair f")
	wide.Blocks("acquire f both w 0 2")
	b.Blocks("acquire f inner w 1 1")
	a.Blocks("acquire f inner w 10 1")
	b.Gets("ok")
	b.Do("release f inner; release f outer")
	a.Gets("ok")
	a.Do("release f outer")
	wide.Gets("ok")
}

func TestDupForkAndExecPassNoGuardOn(t *testing.T) {
	for how, probe := range map[string]string{"open": "open", "mopen": "kopen"} {
		t.Run(how, func(t *testing.T) {
			w := kit.New(t)
			other := w.Peer().Do("%s f %s/file", probe, w.Dir)
			parent := w.Peer().Do("%s f %s/file; lock f w 9 1; acquire f a w 0 1; dup f g", how, w.Dir)
			parent.Expect("EAGAIN", "lock g w 0 1")
			parent.Do("close g")
			child := parent.Spawn("fork")
			child.Expect("EAGAIN", "lock 0 w 0 1")
			child.Do("close 0")
			other.Expect("EAGAIN", "lock f w 0 1")
			parent.Do("release f a")
			other.Do("lock f w 0 1")

			parent.Do("acquire f b w 1 1").Spawn("exec")
			other.Do("lock f w 1 1").Expect("EAGAIN", "lock f w 9 1")
		})
	}
}

func TestABusyProcessQueuesInTheEnd(t *testing.T) {
	w := kit.New(t)
	holder := opened(w).Do("lock f w 0 1")
	f := kit.Open(t, w.Dir+"/file")
	stop := make(chan struct{})
	var group sync.WaitGroup
	defer group.Wait()
	defer close(stop)
	var rounds atomic.Int64
	group.Go(func() {
		for {
			select {
			case <-stop:
				return
			default:
				if err := <-inBackground(background, f, byteAt(5)); err != nil {
					t.Error(err)
				}
				rounds.Add(1)
			}
		}
	})
	kit.Until(t, "the process is busy", func() bool { return rounds.Load() > 1000 })
	result := inBackground(background, f, byteAt(0))
	awaitWaiter(t, w, 0)
	holder.Kill()
	expect(t, result, nil)
}
