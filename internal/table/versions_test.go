package table

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table/live"
)

// plantVersionOne copies a table that format 1 wrote, in a process that is gone.
func plantVersionOne(t *testing.T, key Key, edit func(data []byte)) {
	data, err := os.ReadFile("testdata/format1.table")
	must(t, err)
	binary.NativeEndian.PutUint64(data[24:], key.Ino)
	edit(data)
	must(t, os.WriteFile(pathOf(key), data, 0o600))
}

// markerOfVersionOne is the lock by which a program of format 1 shows, and learns, that a table is in use.
func markerOfVersionOne(t *testing.T, key Key, kind int16) (*os.File, *unix.Flock_t) {
	dir, err := os.Open("/dev/shm")
	must(t, err)
	t.Cleanup(func() { _ = dir.Close() })
	sum := sha256.Sum256([]byte(key.String()))
	return dir, &unix.Flock_t{Type: kind, Start: int64(1<<62 + binary.LittleEndian.Uint64(sum[:])>>3), Len: 1}
}

func TestUnusedTableOfVersionOneIsCleared(t *testing.T) {
	key := newKey(t)
	plantVersionOne(t, key, func([]byte) {})
	must(t, lock(newOwner(t, openTable(t, key)), Write, 0, Infinity))
}

func TestTableOfVersionOneInUseIsRefused(t *testing.T) {
	refused := func(t *testing.T, key Key) {
		_, err := Open(ctx, key, "")
		if !errors.Is(err, unix.ENOLCK) || !errors.Is(err, ErrVersion) || !strings.Contains(err.Error(), "upgrade") {
			t.Fatalf("got %v", err)
		} else if removed, _ := Collect(key, true); removed {
			t.Fatal("it was collected")
		}
	}
	t.Run("by a process", func(t *testing.T) {
		key := newKey(t)
		plantVersionOne(t, key, func([]byte) {})
		dir, marker := markerOfVersionOne(t, key, unix.F_RDLCK)
		must(t, unix.FcntlFlock(dir.Fd(), unix.F_OFD_SETLK, marker))
		refused(t, key)
		must(t, os.Remove(pathOf(key)))
		if _, err := Open(ctx, key, ""); !errors.Is(err, unix.ENOLCK) {
			t.Fatalf("once it is deleted: %v", err)
		}
	})
	t.Run("by the taker of a dead mount's lock", func(t *testing.T) {
		key := newKey(t)
		plantVersionOne(t, key, func(data []byte) {
			owner, self, word := data[1536+96:], live.Self(), binary.NativeEndian
			word.PutUint64(owner[16:], self.Birth&^live.ByStart)
			word.PutUint32(owner[48:], uint32(self.PID))
			word.PutUint32(owner[52:], self.NS)
			word.PutUint32(owner[68:], 77)
		})
		refused(t, key)
	})
}

// A program of format 1 refuses a table by its version, and makes none where it finds a marker.
func TestVersionOneCanTellThatATableIsInUse(t *testing.T) {
	key := newKey(t)
	openTable(t, key)
	data, err := os.ReadFile(pathOf(key))
	must(t, err)
	dir, marker := markerOfVersionOne(t, key, unix.F_WRLCK)
	must(t, unix.FcntlFlock(dir.Fd(), unix.F_OFD_GETLK, marker))
	if string(data[:8]) != "rlfslock" || binary.NativeEndian.Uint32(data[8:]) != 2 || marker.Type == unix.F_UNLCK {
		t.Fatalf("header %q, marker %+v", data[:12], marker)
	}
}
