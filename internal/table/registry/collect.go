package registry

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// Collect removes a table if nobody alive uses it, and reports whether it did. It
// removes one that cannot be read if expendable accepts the fault, but never one of a later version.
func Collect(ctx context.Context, key Key, isUnused func(*Member) (bool, error), expendable func(fault error) bool) (bool, error) {
	seg, err := segment.Open(key.String())
	if err == unix.ENOENT {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	m := inspector(seg, key)
	defer m.Close()
	if m.used() { // without the name lock, which would hold up joiners
		return false, nil
	}
	err = m.LockName(ctx, unix.LOCK_EX)
	if err == unix.ENOENT || m.used() {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	var unused bool
	switch err = m.checkHeader(); err {
	case nil:
		unused, err = isUnused(m)
		// A process that has inherited a handover recipient's descriptors has its marker. Without the table, it would keep everyone from making another.
		m.File.Generation = generationOf(m.Info)
		unused = unused && checkNotInUse(&m.File) != segment.ErrDeleted
	case errUnready:
		unused = true
		err = nil
	case errVersionOne:
		unused = m.versionOneUnused()
		err = nil
	}
	if err != nil && !errors.Is(err, ErrVersion) && expendable != nil && expendable(err) {
		unused = checkNotInUse(&m.File) == nil
		err = nil // a recipient has only a marker
	}
	if unused && err == nil {
		err = m.Unlink()
	}
	return unused && err == nil, err
}

// used reports whether any process has joined the table.
func (m *Member) used() bool { return m.HasSession(live.Users, live.ClassSize) }

// versionOneUnused reports whether a table of format 1 has no user, and no lock that outlives a mount.
func (m *Member) versionOneUnused() bool {
	if markedByVersionOne(&m.File) {
		return false
	}
	var takers []layout.Taker
	if txn.CatchFaults(func() { takers = layout.TakersOfVersionOne(m.Bytes(m.Info.Size)[:m.Info.Size]) }) != nil {
		return false
	}
	for _, taker := range takers {
		p := live.Process{PID: taker.PID, NS: taker.PIDNS, Birth: taker.Birth}
		if int32(p.Birth&(1<<22-1)) == p.PID {
			p.Birth = 0 // that format does not mark a birth that is made of a start time
		}
		if _, dead := p.Find(); !dead {
			return false
		}
	}
	return true
}

// InUse reports whether any process has joined the table of that key, even if it has been deleted since.
func InUse(key Key) bool {
	if seg, err := segment.Open(key.String()); err == nil {
		defer seg.Close()
		if inspector(seg, key).used() {
			return true
		}
	}
	return checkNotInUse(&backing.File{Prefix: key.Prefix, Dev: key.Dev, Ino: key.Ino}) != nil
}

var cursor struct {
	sync.Mutex
	offset  int64 // in the directory
	started bool
}

// Sweep tidies up after programs that ended without closing their files. It
// looks at a few tables, from where the last call stopped, and at a few more for
// as long as it finds dead ones.
func Sweep(prefix string, isUnused func(*Member) (bool, error)) {
	if !cursor.TryLock() {
		return
	}
	defer cursor.Unlock()
	dir, err := live.OpenDir()
	if err != nil {
		return
	}
	defer unix.Close(dir)
	if !cursor.started {
		// A program that locks once looks at the first tables, and at some anywhere.
		cursor.started = true
		RemoveUnusedMarkerFile()
		_, next := sweepFrom(dir, 0, 1024, prefix, isUnused)
		cursor.offset = rand.Int64N(max(next, 0) + 1)
	}
	const maxBatches, batchSize = 8, 288
	for range maxBatches {
		var removed bool
		removed, cursor.offset = sweepFrom(dir, cursor.offset, batchSize, prefix, isUnused)
		if !removed {
			return
		}
	}
}

// sweepFrom collects among so many bytes of directory entries. next is 0 at the end.
func sweepFrom(dir int, offset int64, size int, prefix string, isUnused func(*Member) (bool, error)) (removed bool, next int64) {
	buf := make([]byte, size)
	_, _ = unix.Seek(dir, offset, unix.SEEK_SET)
	n, _ := unix.Getdents(dir, buf)
	ctx, cancel := context.WithCancel(context.Background())
	cancel() // a name lock that is taken is in use
	for entries := buf[:max(n, 0)]; len(entries) > 0; entries = entries[binary.NativeEndian.Uint16(entries[16:]):] {
		next = int64(binary.NativeEndian.Uint64(entries[8:]))
		name := unix.ByteSliceToString(entries[19:])
		if key, ok := ParseKey(name); ok && key.Under(prefix) && ordinary(name) {
			gone, _ := Collect(ctx, key, isUnused, nil)
			removed = removed || gone
		}
	}
	return removed, next
}

// ordinary reports whether an object is this user's own, or for root has metadata. One that has
// neither may have been planted by another user.
func ordinary(name string) bool {
	info, err := segment.Stat(name)
	return err == nil && (info.UID == os.Geteuid() || info.Metadata != nil && os.Geteuid() == 0)
}
