package recovery

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// nodeStore keeps the nodes that the kernel knows.
//
// A node changes far more often than a reply is sent, and under mutexes that must not wait for the
// log. So a change is only marked, and the marked nodes are written before the next reply.
type nodeStore struct {
	*Volume

	mu      sync.Mutex // guards changed
	changed map[uint64]bool

	buffer []byte // only changes to the log use it
}

// markChanged is for passthrough.Config.OnNodeChange.
func (s *nodeStore) markChanged(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed == nil {
		s.changed = map[uint64]bool{}
	}
	s.changed[id] = true
}

// saveChanged writes the marked nodes.
func (s *nodeStore) saveChanged(tx statelog.Tx) {
	s.mu.Lock()
	var ids []uint64
	if len(s.changed) > 0 {
		ids = slices.Collect(maps.Keys(s.changed))
		clear(s.changed)
	}
	s.mu.Unlock()

	for _, id := range ids {
		// The record of a node that is gone is removed together with the FORGET that has ended it.
		if snapshot, found := s.parts.Files.Nodes.Snapshot(id); found {
			s.put(tx, &snapshot, 0)
		}
	}
}

// addLookups records that a reply gives the kernel so many lookups of a node, or that a FORGET takes
// them back. The record counts only those, and not the lookups of requests that are still under way.
func (s *nodeStore) addLookups(tx statelog.Tx, id uint64, count int64) {
	// The mark goes before the snapshot is taken, so that a change in between is written again.
	s.mu.Lock()
	delete(s.changed, id)
	s.mu.Unlock()

	snapshot, found := s.parts.Files.Nodes.Snapshot(id)
	if found {
		s.put(tx, &snapshot, count)
	} else {
		s.delete(tx, id)
	}
}

func (s *nodeStore) put(tx statelog.Tx, n *inodes.NodeSnapshot, moreLookups int64) {
	old, _ := statelog.Cut[statelog.Node](tx.Get(statelog.KindNode, n.ID))
	record := statelog.Node{
		Dev: n.Inode.Dev, Ino: n.Inode.Ino, Birth: n.Attrs.Birth, Enforced: n.Enforced,
		UID: n.Attrs.UID, GID: n.Attrs.GID, Mode: n.Attrs.Mode, ACL: n.Attrs.ACL, StaleUntil: int64(n.Attrs.StaleUntil),
		Lookups: uint64(max(int64(old.Lookups)+moreLookups, 0)),
	}
	rest := s.buffer[:0]
	if n.FileHandle != nil {
		record.HandleType = n.FileHandle.Type()
		record.HandleSize = uint8(n.FileHandle.Size())
		rest = append(rest, n.FileHandle.Bytes()...)
	}
	for _, d := range n.Dentries {
		rest = append(rest, statelog.Bytes(&statelog.Dentry{Parent: d.Parent, State: uint64(d.State)})...)
		rest = append(rest, d.Name...)
		rest = append(rest, 0)
	}
	s.buffer = rest
	tx.Put(statelog.KindNode, n.ID, statelog.Bytes(&record), rest)

	// A file stays enforced after the kernel has forgotten its node, so that has a record of its own.
	if n.Enforced {
		enforced := statelog.Enforced{Dev: record.Dev, Ino: record.Ino, Birth: record.Birth}
		tx.Put(statelog.KindEnforced, s.parts.Files.Source.InodeNumber(n.Inode), statelog.Bytes(&enforced))
	}
}

func (s *nodeStore) delete(tx statelog.Tx, id uint64) {
	old, _ := statelog.Cut[statelog.Node](tx.Get(statelog.KindNode, id))
	tx.Delete(statelog.KindNode, id)
	files := s.parts.Files
	inode := proc.Inode{Dev: old.Dev, Ino: old.Ino}
	if old.Enforced && !files.Nodes.StaysEnforced(inode) {
		tx.Delete(statelog.KindEnforced, files.Source.InodeNumber(inode))
	}
}

func (s *nodeStore) restore() error {
	enforced := map[proc.Inode]int64{}
	for _, key := range s.bucket.Keys(statelog.KindEnforced) {
		record, _ := statelog.Cut[statelog.Enforced](s.bucket.Get(statelog.KindEnforced, key))
		enforced[proc.Inode{Dev: record.Dev, Ino: record.Ino}] = record.Birth
	}

	ids := s.bucket.Keys(statelog.KindNode)
	snapshots := make([]inodes.NodeSnapshot, 0, len(ids))
	s.bucket.Update(func(tx statelog.Tx) {
		for _, id := range ids {
			snapshot := decodeNode(id, tx.Get(statelog.KindNode, id))
			// Without a lookup, the server died before the reply that would have told the kernel.
			if snapshot.Lookups == 0 && id != fuse.FUSE_ROOT_ID {
				tx.Delete(statelog.KindNode, id)
				continue
			}
			snapshots = append(snapshots, snapshot)
		}
	})
	s.parts.Files.Nodes.Restore(snapshots, s.ids.record.Ceiling, enforced)
	for i := range snapshots {
		if n := s.parts.Files.Nodes.Get(snapshots[i].ID); n != nil {
			s.parts.Files.Cache.AssumeTold(n)
		}
	}
	return nil
}

// decodeNode undoes put. The result shares no memory with the record.
func decodeNode(id uint64, stored []byte) inodes.NodeSnapshot {
	record, rest := statelog.Cut[statelog.Node](stored)
	n := inodes.NodeSnapshot{ID: id, Inode: proc.Inode{Dev: record.Dev, Ino: record.Ino}, Lookups: record.Lookups, Enforced: record.Enforced}
	n.Attrs = attrs.State{
		Rights: attrs.Rights{Mode: record.Mode, UID: record.UID, GID: record.GID},
		Birth:  record.Birth, ACL: record.ACL, StaleUntil: time.Duration(record.StaleUntil),
	}
	if record.HandleSize > 0 {
		n.FileHandle = new(unix.NewFileHandle(record.HandleType, rest[:record.HandleSize]))
	}
	rest = rest[record.HandleSize:]
	for len(rest) > 0 {
		var d statelog.Dentry
		var name string
		d, rest = statelog.Cut[statelog.Dentry](rest)
		name, rest = statelog.CutText(rest)
		n.Dentries = append(n.Dentries, inodes.DentrySnapshot{Parent: d.Parent, Name: name, State: inodes.DentryState(d.State)})
	}
	return n
}
