package table

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table/registry"
	"github.com/rlfs/rlfs/internal/testutil"
)

func openFile(t *testing.T, key Key, generation uint32) (*Table, error) {
	table, err := OpenFile(ctx, backing.File{Prefix: key.Prefix, Dev: key.Dev, Ino: key.Ino, Generation: generation})
	if err == nil {
		t.Cleanup(table.Close)
	}
	return table, err
}

func TestNewFileWithAnOldInodeNumberIsNotLocked(t *testing.T) {
	key := newKey(t)
	for generation := range uint32(3) {
		table, err := openFile(t, key, 1+generation)
		must(t, err)
		must(t, lock(newOwner(t, table), Write, 0, Infinity))
	}
	// One that cannot tell files apart meets the latest.
	if err := lock(newOwner(t, openTable(t, key)), Write, 0, 0); !errors.Is(err, unix.EAGAIN) {
		t.Fatalf("without a generation: %v", err)
	}
}

// A join without a generation stands for another process here: it has a session of its own.
func TestDeletedTableGrowsAndIsNotReplaced(t *testing.T) {
	if !testutil.InPrivateShm(t) { // it deletes the user's marker file
		return
	}
	for _, others := range []int{0, 40} { // past a few tables, the markers are in the marker file
		t.Run(fmt.Sprint(others, " other tables"), func(t *testing.T) {
			for range others {
				openTable(t, newKey(t))
			}
			key := newKey(t)
			table, err := openFile(t, key, 5)
			must(t, err)
			must(t, os.Remove(pathOf(key)))
			o := newOwner(t, table)
			for i := range int64(5000) {
				must(t, lock(o, Write, 2*i, 2*i))
			}
			if _, err := Open(ctx, key, ""); !errors.Is(err, unix.ENOLCK) {
				t.Fatalf("a second table: %v", err)
			}
			if others > 0 {
				must(t, os.Remove(fmt.Sprint("/dev/shm/.rlfs-roll-", os.Geteuid())))
				if _, err := Open(ctx, key, ""); !errors.Is(err, unix.ENOLCK) {
					t.Fatalf("with the marker file deleted too: %v", err)
				}
			}
			openTable(t, newKey(t))
		})
	}
}

type countedStub int

func (countedStub) Retain() bool { return true }

func (countedStub) Release() {}

func TestCacheHasALimit(t *testing.T) {
	cache := registry.NewCache[countedStub](registry.TableLinger)
	for i := range registry.MaxTables + 1 {
		if _, err := cache.Put(&backing.File{Ino: uint64(i)}, countedStub(i)); (err != nil) != (i == registry.MaxTables) {
			t.Fatalf("table %d: %v", i, err)
		}
	}
}
