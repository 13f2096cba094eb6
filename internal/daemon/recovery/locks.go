package recovery

import (
	"encoding/binary"
	"slices"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/table"
)

// lockStore keeps where the lock tables are, and which descriptors hold the kernel's locks.
type lockStore struct{ *Volume }

var _ locks.Recorder = (*lockStore)(nil)

// descriptionBase returns the mount's locks.Config.DescriptionBase. That is fresh unless there is a record.
func (s *lockStore) descriptionBase(fresh uint64) uint64 {
	if stored := s.bucket.Get(statelog.KindDescriptionBase, 0); stored != nil {
		base, _ := statelog.Cut[uint64](stored)
		return base
	}
	s.bucket.Put(statelog.KindDescriptionBase, 0, statelog.Bytes(&fresh))
	return fresh
}

// FileChanged implements locks.Recorder.
func (s *lockStore) FileChanged(f locks.FileSnapshot) {
	at := &f.Location
	record := statelog.File{
		Dev: at.Dev, Ino: at.Ino, Generation: at.Generation, Filesystem: at.Filesystem, Route: uint8(at.Route),
		Session: f.Session.Session, Table: int32(f.Session.FD), Name: uint8(f.Session.Name), Owner: uint8(f.Mode),
	}
	for space, m := range f.Mirrors {
		record.Mirrors[space] = int32(m.FD)
		record.Modes[space] = uint8(m.Mode)
	}
	s.bucket.Put(statelog.KindFile, f.Node, statelog.Bytes(&record), []byte(at.Prefix))
}

// decodeFile undoes FileChanged.
func decodeFile(node uint64, stored []byte) locks.FileSnapshot {
	record, prefix := statelog.Cut[statelog.File](stored)
	f := locks.FileSnapshot{
		Node:    node,
		Session: table.SessionState{Session: record.Session, FD: int(record.Table), Name: uint32(record.Name)},
		Mode:    ownership.Mode(record.Owner),
	}
	f.Location.File = backing.File{Prefix: string(prefix), Dev: record.Dev, Ino: record.Ino, Generation: record.Generation}
	f.Location.Route = locate.Route(record.Route)
	f.Location.Filesystem = record.Filesystem
	for space := range f.Mirrors {
		f.Mirrors[space] = locks.MirrorSnapshot{FD: int(record.Mirrors[space]), Mode: int(record.Modes[space])}
	}
	return f
}

// GuardChanged implements locks.Recorder.
func (s *lockStore) GuardChanged(node uint64, guard locks.GuardSnapshot) {
	parts := [][]byte{statelog.Bytes(&guard.Page)}
	for lockOwner, doubt := range guard.Doubts {
		record := statelog.Doubt{LockOwner: lockOwner, Holds: uint32(doubt.Holds), Handles: uint32(len(doubt.Among))}
		parts = append(parts, statelog.Bytes(&record))
		for i := range doubt.Among {
			parts = append(parts, statelog.Bytes(&doubt.Among[i]))
		}
	}
	s.bucket.Update(func(tx statelog.Tx) {
		tx.Put(statelog.KindGuard, node, parts...)
		if len(guard.Foreign)+len(guard.Unguarded) == 0 {
			tx.Delete(statelog.KindGuardExceptions, node)
			return
		}
		words := slices.Concat([]uint64{uint64(len(guard.Foreign))}, guard.Foreign, guard.Unguarded)
		record, _ := binary.Append(nil, binary.NativeEndian, words) // it cannot fail for this type
		tx.Put(statelog.KindGuardExceptions, node, record)
	})
}

// decodeGuard undoes GuardChanged. It returns nil if there is no record.
func decodeGuard(stored, exceptions []byte) *locks.GuardSnapshot {
	if stored == nil {
		return nil
	}
	guard := &locks.GuardSnapshot{Doubts: map[uint64]ownership.Doubt{}}
	guard.Page, stored = statelog.Cut[dblocks.LockPage](stored)
	for len(stored) > 0 {
		var record statelog.Doubt
		record, stored = statelog.Cut[statelog.Doubt](stored)
		among := make([]uint64, record.Handles)
		for i := range among {
			among[i], stored = statelog.Cut[uint64](stored)
		}
		guard.Doubts[record.LockOwner] = ownership.Doubt{Among: among, Holds: int(record.Holds)}
	}
	if exceptions != nil {
		words := make([]uint64, len(exceptions)/8)
		_, _ = binary.Decode(exceptions, binary.NativeEndian, words) // it cannot fail for this type
		guard.Foreign = slices.Clone(words[1 : 1+words[0]])
		guard.Unguarded = words[1+words[0]:]
	}
	return guard
}

// FileReleased implements locks.Recorder.
func (s *lockStore) FileReleased(node uint64) {
	s.bucket.Update(func(tx statelog.Tx) {
		tx.Delete(statelog.KindFile, node)
		tx.Delete(statelog.KindGuard, node)
		tx.Delete(statelog.KindGuardExceptions, node)
	})
}

// UnlockBegun implements locks.Recorder.
func (s *lockStore) UnlockBegun(unique uint64) {
	s.journal.expectRecords(unique)
	s.bucket.Put(statelog.KindIntent, unique, statelog.Bytes(new(uint64)))
}

// WasUnlockBegun implements locks.Recorder.
func (s *lockStore) WasUnlockBegun(unique uint64) bool {
	return s.bucket.Get(statelog.KindIntent, unique) != nil && !crash.Planted("ignore intents")
}

// BackingLocksChanged implements locks.Recorder.
func (s *lockStore) BackingLocksChanged(b locks.BackingSnapshot) {
	record := statelog.BackingLocks{FDs: [2]int32{int32(b.FDs[0]), int32(b.FDs[1])}}
	s.bucket.Put(statelog.KindBackingLocks, b.Handle, statelog.Bytes(&record))
}

// BackingLocksClosed implements locks.Recorder.
func (s *lockStore) BackingLocksClosed(handle uint64) {
	s.bucket.Delete(statelog.KindBackingLocks, handle)
}

// ConnectionOpened implements locks.Recorder.
func (s *lockStore) ConnectionOpened(c locks.Connection) {
	s.bucket.Put(statelog.KindConnection, c.Index, statelog.Bytes(&statelog.Connection{Database: c.Database, WAL: c.WAL}))
}

// ConnectionClosed implements locks.Recorder.
func (s *lockStore) ConnectionClosed(index uint64) { s.bucket.Delete(statelog.KindConnection, index) }

func (s *lockStore) connections() (all []locks.Connection) {
	for _, index := range s.bucket.Keys(statelog.KindConnection) {
		record, _ := statelog.Cut[statelog.Connection](s.bucket.Get(statelog.KindConnection, index))
		all = append(all, locks.Connection{Index: index, Database: record.Database, WAL: record.WAL})
	}
	return all
}

func (s *lockStore) restore() error {
	var files []locks.FileSnapshot
	for _, node := range s.bucket.Keys(statelog.KindFile) {
		file := decodeFile(node, s.bucket.Get(statelog.KindFile, node))
		file.Guard = decodeGuard(s.bucket.Get(statelog.KindGuard, node), s.bucket.Get(statelog.KindGuardExceptions, node))
		files = append(files, file)
	}
	var backings []locks.BackingSnapshot
	for _, handle := range s.bucket.Keys(statelog.KindBackingLocks) {
		record, _ := statelog.Cut[statelog.BackingLocks](s.bucket.Get(statelog.KindBackingLocks, handle))
		backings = append(backings, locks.BackingSnapshot{Handle: handle, FDs: [2]int{int(record.FDs[0]), int(record.FDs[1])}})
	}
	// The records do not say which registration is whose. So each description gets a new one before the old ones go.
	oldRegistrations := s.handles.registrations()
	if err := s.parts.Locks.Restore(files, backings, s.bucket.Inherited().Take); err != nil {
		return err
	}
	s.parts.Locks.RestoreConnections(s.connections())
	for _, registration := range oldRegistrations {
		s.parts.Files.Handles.Unregister(registration)
	}
	return nil
}
