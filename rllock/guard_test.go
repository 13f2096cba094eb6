package rllock_test

import (
	"context"
	"errors"
	"math"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/rllock"
)

func TestASecondReleaseLeavesTheNextGuardAlone(t *testing.T) {
	f := open(t, t.TempDir()+"/file", os.O_RDWR)
	for range 3 { // the later rounds take the fast path
		first, err := f.Acquire(context.Background(), 0, 1)
		must(t, err)
		must(t, first.Release())
		second, err := f.Acquire(context.Background(), 0, 1)
		must(t, err)
		if err := first.Release(); !errors.Is(err, os.ErrClosed) {
			t.Fatalf("got %v", err)
		}
		if got, err := f.TryLock(0, 1); got || err != nil {
			t.Fatalf("the second Guard has lost its lock: %v", err)
		}
		must(t, second.Release())
	}
}

func TestMisuseOfGuards(t *testing.T) {
	path := t.TempDir() + "/file"
	f, reader, closed := open(t, path, os.O_RDWR), open(t, path, os.O_RDONLY), open(t, path, os.O_RDWR)
	must(t, closed.Close())
	ctx := context.Background()
	ended, cancel := context.WithCancel(ctx)
	cancel()
	var noContext context.Context
	failure := func(g *rllock.Guard, err error) error {
		if g != nil {
			t.Errorf("there is a Guard beside %v", err)
		}
		return err
	}
	good := rllock.Span{Length: 1, Shared: true}
	for range 2 { // before the File has a table, and after
		for i, c := range []struct{ got, want error }{
			{failure(f.AcquireAll(ctx)), unix.EINVAL},
			{failure(f.TryAcquire()), unix.EINVAL},
			{failure(f.AcquireAll(ctx, good, rllock.Span{Start: -1})), unix.EINVAL},
			{failure(f.TryAcquire(good, rllock.Span{Start: math.MaxInt64, Length: 2})), unix.EOVERFLOW},
			{failure(reader.TryAcquire(good, rllock.Span{Start: 5})), unix.EBADF},
			{failure(f.Acquire(noContext, 0, 1)), unix.EINVAL},
			{failure(f.RAcquire(ended, 0, 1)), context.Canceled},
			{failure(closed.Acquire(ctx, 0, 1)), os.ErrClosed},
			{failure((*rllock.File)(nil).TryAcquire(good)), os.ErrClosed},
			{(*rllock.Guard)(nil).Release(), unix.EINVAL},
			{new(rllock.Guard).Release(), unix.EINVAL},
		} {
			if _, isPathError := errors.AsType[*os.PathError](c.got); !isPathError || !errors.Is(c.got, c.want) {
				t.Errorf("%d: got %v, want %v", i, c.got, c.want)
			}
		}
		whole, err := f.TryAcquire(rllock.Span{})
		must(t, err)
		must(t, whole.Release())
	}
}

func TestAGuardThatMeetsNothingAllocatesAtMostOnce(t *testing.T) {
	f := open(t, t.TempDir()+"/file", os.O_RDWR)
	allocations := testing.AllocsPerRun(100, func() {
		guard, err := f.AcquireAll(context.Background(), rllock.Span{Start: 8, Length: 1}, rllock.Span{Length: 1})
		must(t, err)
		must(t, guard.Release())
	})
	if allocations > 1 {
		t.Fatalf("%v allocations", allocations)
	}
}
