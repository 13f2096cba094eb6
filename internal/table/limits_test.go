//go:build !race

// The race detector makes these tests too slow and large; 'make test' also runs the packages without it.

package table

import (
	"context"
	"errors"
	"os"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table/registry"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/testutil"
)

func TestRangeLimit(t *testing.T) {
	key := newKey(t)
	table := openTable(t, key)
	o := newOwner(t, table)
	for i := range int64(store.MaxRanges) {
		must(t, lock(o, Write, 4*i, 4*i+2))
	}
	if err := lock(o, Write, 1<<40, 1<<40); !errors.Is(err, unix.ENOLCK) {
		t.Fatalf("past the limit: %v", err)
	}
	info, err := os.Stat(pathOf(key))
	must(t, err)
	if each := info.Size() / store.MaxRanges; each > 128 {
		t.Errorf("%d bytes a range", each)
	}
	must(t, lock(o, Unlock, 1, 1)) // an unlock may split all the same
	must(t, table.Check(ctx))
	must(t, lock(o, Read, 0, Infinity))
	if locks, err := table.Locks(); err != nil || len(locks) != 1 {
		t.Fatalf("after merging all: %d locks, %v", len(locks), err)
	}
}

func TestWaiterLimit(t *testing.T) {
	table := openTable(t, newKey(t))
	holder, o := newOwner(t, table), newOwner(t, table)
	must(t, lock(holder, Write, 0, Infinity))
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	var asleep, done sync.WaitGroup
	asleep.Add(store.MaxWaiters)
	for i := range int64(store.MaxWaiters) {
		done.Go(func() {
			if err := o.LockWith(waiting, Request{Range: Range{Start: 2 * i, End: 2 * i}, Type: Write, Wait: true}, LockOptions{BeforeSleep: asleep.Done}); err != nil {
				t.Error(err)
			}
		})
	}
	asleep.Wait()
	brief, stop := context.WithTimeout(ctx, time.Minute)
	defer stop()
	if err := o.Lock(brief, Request{Range: Range{Start: 1, End: 1}, Type: Write, Wait: true}); !errors.Is(err, unix.ENOLCK) {
		t.Errorf("past the limit: %v", err)
	}
	holder.Close()
	done.Wait()
	must(t, table.Check(ctx))
}

func TestOwnerLimit(t *testing.T) {
	table := openTable(t, newKey(t))
	for i := range int64(store.MaxOwners) {
		must(t, lock(newOwner(t, table), Write, i, i))
	}
	if err := lock(newOwner(t, table), Write, 1<<40, 1<<40); !errors.Is(err, unix.ENOLCK) {
		t.Fatalf("past the limit: %v", err)
	}
}

// TestCacheHasALimit is the quick form of this.
func TestTableLimit(t *testing.T) {
	made := testutil.Scale(100, registry.MaxTables)
	for range made {
		must(t, lock(newOwner(t, openTable(t, newKey(t))), Write, 0, 0))
	}
	table, err := Open(ctx, newKey(t), "")
	if err == nil {
		table.Close()
	}
	if errors.Is(err, unix.ENOLCK) != (made == registry.MaxTables) {
		t.Fatalf("beside %d tables: %v", made, err)
	}
}

func TestUncontendedLockAllocatesNothing(t *testing.T) {
	o := newOwner(t, openTable(t, newKey(t)))
	if n := testing.AllocsPerRun(1000, func() { _, _ = lock(o, Write, 0, 9), lock(o, Unlock, 0, 9) }); n != 0 {
		t.Fatalf("%v allocations", n)
	}
}
