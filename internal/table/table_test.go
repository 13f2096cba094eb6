package table

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/testutil"
)

var (
	ctx     = context.Background()
	lastIno atomic.Uint64
)

func newKey(t testing.TB) Key {
	key := Key{Prefix: fmt.Sprintf("shmtest%d", os.Getpid()), Dev: 1, Ino: lastIno.Add(1)}
	t.Cleanup(func() { _ = os.Remove(pathOf(key)) })
	return key
}

func pathOf(key Key) string { return "/dev/shm/" + key.String() }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openTable(t testing.TB, key Key) *Table {
	t.Helper()
	table, err := Open(ctx, key, "/file")
	must(t, err)
	t.Cleanup(table.Close)
	return table
}

func newOwner(t testing.TB, table *Table) *Owner {
	o := table.NewOwner(Identity{PID: os.Getpid()})
	t.Cleanup(o.Close)
	return o
}

func lock(o *Owner, typ Type, start, end int64) error {
	return o.Lock(ctx, Request{Range: Range{Start: start, End: end}, Type: typ})
}

// description is an owner that lasts until its last descriptor closes.
type description struct {
	t           testing.TB
	owner       *Owner
	descriptors int
	sabotage    func(*Request)
}

func (d *description) Dup() testutil.Descriptor { d.descriptors++; return d }

func (d *description) Close() {
	if d.descriptors--; d.descriptors == 0 {
		d.owner.Close()
	}
}

func (d *description) Fcntl(cmd int, lk *unix.Flock_t) error {
	r := Request{Range: Range{Start: lk.Start, End: Infinity}, Type: Type(lk.Type)}
	if lk.Len > 0 {
		r.End = lk.Start + lk.Len - 1
	}
	if cmd == unix.F_OFD_SETLK {
		d.sabotage(&r)
		defer func() { must(d.t, d.owner.t.Check(ctx)) }()
		return d.owner.Lock(ctx, r)
	}
	blocker, err := d.owner.Query(ctx, r)
	if lk.Type = unix.F_UNLCK; blocker != nil {
		*lk = unix.Flock_t{Type: int16(blocker.Type), Start: blocker.Start, Len: blocker.Len()}
	}
	return err
}

func compare(t *testing.T, steps int, sabotage func(*Request)) error {
	table := openTable(t, newKey(t))
	return testutil.Compare(t, steps, func() testutil.Descriptor {
		return &description{t, table.NewOwner(Identity{PID: os.Getpid()}), 1, sabotage}
	})
}

func TestAgreesWithTheKernel(t *testing.T) {
	must(t, compare(t, testutil.Scale(30_000, 1_000_000), func(*Request) {}))
}

func TestComparisonCatchesARangeOneByteShort(t *testing.T) {
	if compare(t, 2000, func(r *Request) { r.End = max(r.End-1, r.Start) }) == nil {
		t.Fatal("the comparison saw no difference")
	}
}

func TestTreesStayBalancedThroughGrowthAndRemoval(t *testing.T) {
	table := openTable(t, newKey(t))
	r, owners := testutil.Random(t), []*Owner{newOwner(t, table), newOwner(t, table), newOwner(t, table)}
	for i := range 60_000 {
		start, typ := r.Int64N(200_000), Read
		if i > 20_000 && r.IntN(2) == 0 {
			typ = Unlock
		}
		must(t, lock(owners[r.IntN(3)], typ, start, start+r.Int64N(1+int64(i)/1000)))
		if i%5000 == 0 {
			must(t, table.Check(ctx))
		}
	}
	for _, o := range owners {
		must(t, lock(o, Unlock, 0, Infinity))
		must(t, table.Check(ctx))
	}
	if !table.Empty() {
		t.Fatal("locks are left")
	}
}

func TestLastUserRemovesTheTable(t *testing.T) {
	key := newKey(t)
	if _, err := Find(ctx, key); err != ErrNoTable {
		t.Fatalf("Find before Open: %v", err)
	}
	table, err := Open(ctx, key, "")
	must(t, err)
	o := table.NewOwner(Identity{PID: os.Getpid()})
	must(t, lock(o, Write, 0, 0))
	table.Close()
	if info, err := os.Stat(pathOf(key)); err != nil || info.Mode() != 0o600 {
		t.Fatalf("while an owner lasts: %v, %v", info, err)
	}
	o.Close()
	if _, err := os.Stat(pathOf(key)); !os.IsNotExist(err) {
		t.Fatalf("after the last owner: %v", err)
	}
}

// sample returns the bytes of a table with a few owners and locks, and no user.
func sample(t testing.TB, key Key) []byte {
	table, err := Open(ctx, key, "/file")
	must(t, err)
	defer table.Close()
	for i := range int64(3) {
		o := table.NewOwner(Identity{PID: os.Getpid()})
		defer o.Close()
		must(t, errors.Join(lock(o, Read, i, 20), lock(o, Write, 30+4*i, 32+4*i), lock(o, Unlock, 10, 11)))
	}
	data, err := os.ReadFile(pathOf(key))
	must(t, err)
	return data
}

func TestUnusableTablesAreRefused(t *testing.T) {
	header := func(data []byte) *layout.Header { h, _ := layout.View(data, 0); return h }
	for name, c := range map[string]struct {
		spoil func(data []byte) []byte
		says  string
	}{
		"another version": {func(d []byte) []byte { binary.NativeEndian.PutUint32(d[8:], 7); return d }, "format 7, not 2"},
		"empty":           {func([]byte) []byte { return nil }, "truncated"},
		"cut short":       {func(d []byte) []byte { return d[:3000] }, "truncated"},
		"no magic":        {func(d []byte) []byte { d[0]++; return d }, "not a lock table"},
		"another file's":  {func(d []byte) []byte { header(d).Ino++; return d }, "damaged"},
		"lost root":       {func(d []byte) []byte { header(d).Roots[layout.HeldWrite] = 0; return d }, "missing from its tree"},
		"wrong count":     {func(d []byte) []byte { header(d).Ranges++; return d }, "counts are wrong"},
		"zeroed records":  {func(d []byte) []byte { clear(d[layout.HeaderSize:]); return d }, "damaged"},
	} {
		t.Run(name, func(t *testing.T) {
			key := newKey(t)
			must(t, os.WriteFile(pathOf(key), c.spoil(sample(t, key)), 0o600))
			if _, err := Open(ctx, key, ""); !errors.Is(err, unix.ENOLCK) || !strings.Contains(err.Error(), c.says) {
				t.Fatalf("got %v, want ENOLCK that says %q", err, c.says)
			}
		})
	}
}

func TestTruncationUnderAUserIsAnError(t *testing.T) {
	key := newKey(t)
	o := newOwner(t, openTable(t, key))
	must(t, lock(o, Write, 0, 9))
	must(t, os.Truncate(pathOf(key), 0))
	_, queryErr := o.Query(ctx, Request{Range: Range{Start: 0, End: Infinity}, Type: Write})
	for _, err := range []error{lock(o, Write, 20, 29), lock(o, Unlock, 0, 9), queryErr} {
		if !errors.Is(err, unix.ENOLCK) {
			t.Errorf("got %v, want ENOLCK", err)
		}
	}
}

// FuzzTable overwrites part of a table, before or after a user has joined it.
func FuzzTable(f *testing.F) {
	r := testutil.Random(f)
	for range 300 {
		at := uint16(r.IntN(320))
		if r.IntN(3) != 0 {
			at = uint16(layout.HeaderSize + r.IntN(16*layout.RecordSize))
		}
		f.Add(at, []byte{byte(r.IntN(256) >> r.IntN(8))}, uint16(layout.HeaderSize+r.IntN(1500)), byte(r.IntN(16)), r.IntN(2) == 0)
	}
	f.Fuzz(func(t *testing.T, at uint16, junk []byte, second uint16, value byte, joined bool) {
		key := newKey(t)
		data := sample(t, key)
		must(t, os.WriteFile(pathOf(key), data, 0o600))
		spoil := func() {
			file, err := os.OpenFile(pathOf(key), os.O_RDWR, 0)
			must(t, err)
			defer file.Close()
			_, _ = file.WriteAt(junk, int64(at)%int64(len(data)))
			_, _ = file.WriteAt([]byte{value}, int64(second)%int64(len(data)))
		}
		acceptable := func(err error) {
			if err != nil && !errors.Is(err, unix.ENOLCK) && !errors.Is(err, unix.EAGAIN) {
				t.Errorf("got %v, want ENOLCK or EAGAIN", err)
			}
		}
		if !joined {
			spoil()
		}
		table, err := Open(ctx, key, "")
		if acceptable(err); err == nil {
			o := table.NewOwner(Identity{PID: os.Getpid()})
			if acceptable(lock(o, Read, 100, 120)); joined {
				spoil()
			}
			_, listErr := table.Locks()
			_, queryErr := o.Query(ctx, Request{Range: Range{Start: 0, End: Infinity}, Type: Write})
			for _, err := range []error{listErr, queryErr, lock(o, Write, 5, 110), lock(o, Unlock, 8, 9), table.Check(ctx)} {
				acceptable(err)
			}
			o.Close()
			table.Close()
		}
		_, err = Collect(key, true)
		acceptable(err)
	})
}

func TestAReleaseWakesOnlyWhomItSatisfies(t *testing.T) {
	table := openTable(t, newKey(t))
	holder := newOwner(t, table)
	must(t, lock(holder, Write, 0, Infinity))
	var attempts atomic.Int64
	asleep, granted := make(chan struct{}), make(chan int64, 1000)
	var waiters sync.WaitGroup
	t.Cleanup(waiters.Wait)
	options := LockOptions{Mark: func() uint32 { attempts.Add(1); return 1 }, BeforeSleep: func() { asleep <- struct{}{} }}
	// Two waiters on each of 500 bytes.
	for i := range int64(1000) {
		o := newOwner(t, table)
		waiters.Go(func() {
			if o.LockWith(ctx, Request{Range: Range{Start: i / 2, End: i / 2}, Type: Write, Wait: true}, options) == nil {
				granted <- i
			}
		})
		<-asleep
	}
	before := attempts.Load()
	must(t, lock(holder, Unlock, 250, 250))
	if who := <-granted; who != 500 || attempts.Load()-before != 1 {
		t.Fatalf("waiter %d got it, after %d wake-ups", who, attempts.Load()-before)
	}
}

func TestConflictNamesNoProcessZero(t *testing.T) {
	if got := (&Conflict{Lock{Type: Write}}).Error(); got != "an unknown process holds a write lock there" {
		t.Fatal(got)
	}
}
