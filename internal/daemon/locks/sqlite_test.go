package locks

import (
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/testutil"
)

// A sqliteCopy makes the calls of one copy of SQLite, which counts its connections' SHARED locks itself.
type sqliteCopy struct {
	*fixture
	pid  int
	page dblocks.LockPage
	wal  uint64 // the node

	idle    []uint64          // descriptions of connections without a lock
	readers map[uint64]uint64 // those of the others, each with its description of the WAL
	closed  []uint64          // those that wait to be closed until the copy has no lock
}

func (f *fixture) newCopy(pid int, page dblocks.LockPage) *sqliteCopy {
	f.must(os.WriteFile(f.path+"-wal", nil, 0o666))
	return &sqliteCopy{fixture: f, pid: pid, page: page, wal: f.lookUp("file-wal"), readers: map[uint64]uint64{}}
}

func (c *sqliteCopy) call(fh uint64, typ table.Type, at table.Range) fuse.Status {
	return c.ask(c.t.Context(), c.request(c.pid, fh, typ, at), false, func() {})
}

func (c *sqliteCopy) takeShared(fh uint64) {
	c.t.Helper()
	if len(c.readers) == 0 {
		c.expect(c.call(fh, table.Read, c.page.Pending()), fuse.OK)
		c.expect(c.call(fh, table.Read, c.page.Shared()), fuse.OK)
		c.expect(c.call(fh, table.Unlock, c.page.Pending()), fuse.OK)
	}
	c.readers[fh] = c.openNode(c.wal)
}

func (c *sqliteCopy) dropShared(fh uint64) {
	c.config.Files.Release(nil, &fuse.ReleaseIn{Fh: c.readers[fh]})
	delete(c.readers, fh)
	if len(c.readers) > 0 {
		return
	}
	c.expect(c.call(fh, table.Unlock, table.Everything), fuse.OK)
	for _, fh := range c.closed {
		c.closeDescriptor(c.pid, fh)
		c.release(fh)
	}
	c.closed = nil
}

// write goes as far up as it can and back to SHARED, and reports whether it got EXCLUSIVE.
func (c *sqliteCopy) write(fh uint64, byPending bool) (exclusive bool) {
	if byPending {
		c.expect(c.call(fh, table.Write, c.page.Reserved()), fuse.OK)
		c.expect(c.call(fh, table.Write, c.page.Pending()), fuse.OK)
	}
	exclusive = len(c.readers) == 1 && c.call(fh, table.Write, c.page.Shared()).Ok()
	if byPending || exclusive {
		c.expect(c.call(fh, table.Read, c.page.Shared()), fuse.OK)
		c.expect(c.call(fh, table.Unlock, table.Range{Start: c.page.Pending().Start, End: c.page.Reserved().End}), fuse.OK)
	}
	return exclusive
}

func TestEachCopyOfSQLiteHasAHoldOfItsOwn(t *testing.T) {
	random := testutil.Random(t)
	for _, page := range []dblocks.LockPage{dblocks.UsualLockPage, 0x10000} {
		f := newFixture(t, "auto")
		pid := f.process()
		copies := []*sqliteCopy{f.newCopy(pid, page), f.newCopy(pid, page), f.newCopy(pid, page)}
		reading := func() (count int) {
			for _, c := range copies {
				count += min(len(c.readers), 1)
			}
			return count
		}

		for step := range testutil.Scale(20_000, 1_000_000) {
			c := copies[random.IntN(len(copies))]
			readers := slices.Sorted(maps.Keys(c.readers))
			switch choice := random.IntN(7); {
			case len(readers) == 0 || choice < 2:
				if len(c.idle) == 0 {
					c.idle = append(c.idle, f.open())
				}
				at := random.IntN(len(c.idle))
				c.takeShared(c.idle[at])
				c.idle = slices.Delete(c.idle, at, at+1)
			case choice == 2:
				want := reading() == 1 && len(readers) == 1
				if got := c.write(readers[random.IntN(len(readers))], random.IntN(2) == 0); got != want {
					t.Fatalf("step %d: EXCLUSIVE is %v with %d copies reading", step, got, reading())
				}
			default:
				fh := readers[random.IntN(len(readers))]
				if choice == 3 {
					c.closed = append(c.closed, fh)
				} else {
					c.idle = append(c.idle, fh)
				}
				c.dropShared(fh)
			}
			if got := f.inKernelAt(page.Shared().Start); (got == table.Read) != (reading() > 0) {
				t.Fatalf("step %d: %v in the kernel with %d copies reading", step, got, reading())
			}
		}
	}
}

func TestAWriteLockWithoutAHoldIsRefusedBesideAnotherCopys(t *testing.T) {
	f := newFixture(t, "auto")
	c := f.newCopy(f.process(), dblocks.UsualLockPage)
	c.takeShared(f.open())
	exclusiveVFS := f.open()
	f.expect(c.call(exclusiveVFS, table.Write, c.page.Shared()), fuse.EAGAIN)
	c.takeShared(f.open()) // which opens the WAL once more
	f.expect(c.call(exclusiveVFS, table.Write, c.page.Shared()), fuse.EAGAIN)
}

func TestACloseWithoutAnUnlockEndsOnlyItsOwnHold(t *testing.T) {
	f := newFixture(t, "auto")
	pid := f.process()
	first, second := f.newCopy(pid, dblocks.UsualLockPage), f.newCopy(pid, dblocks.UsualLockPage)
	leaves, stays := f.open(), f.open()
	first.takeShared(leaves)
	second.takeShared(stays)
	if second.write(stays, true) {
		t.Fatal("EXCLUSIVE beside another copy's SHARED")
	}
	f.closeDescriptor(pid, leaves)
	if f.inKernelAt(first.page.Shared().Start) != table.Read || !second.write(stays, true) {
		t.Fatal("the wrong hold has ended")
	}
}

func TestAnotherProgramsRangesAreNotTakenForSQLites(t *testing.T) {
	const page dblocks.LockPage = 0x10000
	for name, before := range map[string]table.Range{"no PENDING": page.Reserved(), "more than PENDING": {Start: 0, End: page.Pending().End}} {
		f := newFixture(t, "auto")
		c := f.newCopy(f.process(), page)
		fh := f.open()
		f.expect(c.call(fh, table.Read, before), fuse.OK)
		f.expect(c.call(fh, table.Read, page.Shared()), fuse.OK)
		f.expect(c.call(f.open(), table.Unlock, table.Everything), fuse.OK)
		if f.inKernelAt(page.Shared().Start) != table.Read {
			t.Errorf("%s: an unlock through another open has ended the lock", name)
		}
	}
}
