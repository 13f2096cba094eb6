package recovery

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/writeback"
	"github.com/rlfs/rlfs/internal/statelog"
)

// handleStore keeps the handles that the kernel has, with their listings and their unwritten data.
type handleStore struct{ *Volume }

var _ handles.Recorder = (*handleStore)(nil)

// add records that a reply gives the kernel a handle.
func (s *handleStore) add(tx statelog.Tx, id uint64) {
	h := s.parts.Files.Handles.Get(id)
	if h == nil {
		return
	}
	snapshot := h.Snapshot()
	tx.Put(statelog.KindHandle, id, statelog.Bytes(&statelog.Handle{
		Node: snapshot.Node, FD: int32(snapshot.FD), Flags: int32(snapshot.Flags),
		Backing: snapshot.BackingID, Writable: h.IsWritable(), Bypasses: snapshot.Bypasses,
	}))
}

// HandleReleased implements handles.Recorder.
func (s *handleStore) HandleReleased(id uint64) {
	s.bucket.Update(func(tx statelog.Tx) {
		tx.Delete(statelog.KindHandle, id)
		tx.Delete(statelog.KindListing, id)
	})
}

// ListingRead implements handles.Recorder.
func (s *handleStore) ListingRead(id uint64, listing handles.ListingSnapshot) {
	s.bucket.Put(statelog.KindListing, id, statelog.Bytes(&listing.Offset), listing.Batch)
}

// BlockUnwritten implements handles.Recorder.
func (s *handleStore) BlockUnwritten(node uint64, block *writeback.Unwritten) {
	s.bucket.Put(statelog.KindUnwritten, blockKey(node, block.Offset), statelog.Bytes(&node), statelog.Bytes(block))
}

// BlockWritten implements handles.Recorder.
func (s *handleStore) BlockWritten(node uint64, offset int64) {
	s.bucket.Delete(statelog.KindUnwritten, blockKey(node, offset))
}

// OriginalKept implements handles.Recorder.
func (s *handleStore) OriginalKept(node uint64, block *writeback.Original) {
	s.bucket.Put(statelog.KindOriginal, blockKey(node, block.Offset), statelog.Bytes(&node), statelog.Bytes(block))
}

// OriginalDropped implements handles.Recorder.
func (s *handleStore) OriginalDropped(node uint64, offset int64) {
	s.bucket.Delete(statelog.KindOriginal, blockKey(node, offset))
}

// Registered implements handles.Recorder.
func (s *handleStore) Registered(registration handles.Registration) {
	s.bucket.Put(statelog.KindRegistration, uint64(registration))
}

// Unregistered implements handles.Recorder.
func (s *handleStore) Unregistered(registration handles.Registration) {
	s.bucket.Delete(statelog.KindRegistration, uint64(registration))
}

// registrations returns those on record.
func (s *handleStore) registrations() (registrations []handles.Registration) {
	for _, key := range s.bucket.Keys(statelog.KindRegistration) {
		if key != 0 {
			registrations = append(registrations, handles.Registration(key))
		}
	}
	return registrations
}

// blockKey is a hash, since a node and an offset do not fit in one word. The record has both.
func blockKey(node uint64, offset int64) uint64 {
	sum := sha256.Sum256(append(statelog.Bytes(&node), statelog.Bytes(&offset)...))
	return binary.NativeEndian.Uint64(sum[:])
}

func (s *handleStore) restore() error {
	var snapshots []handles.Snapshot
	backingIDs := map[int32]bool{}
	for _, id := range s.bucket.Keys(statelog.KindHandle) {
		record, _ := statelog.Cut[statelog.Handle](s.bucket.Get(statelog.KindHandle, id))
		// The kernel can forget a node while its release is under way.
		if s.parts.Files.Nodes.Get(record.Node) == nil {
			s.HandleReleased(id)
			continue
		}
		s.bucket.Inherited().Take(int(record.FD)) // another handle may share it, and have taken it
		backingIDs[record.Backing] = true

		snapshot := handles.Snapshot{
			ID: id, Node: record.Node, FD: int(record.FD), Flags: int(record.Flags),
			BackingID: record.Backing, Bypasses: record.Bypasses,
		}
		snapshot.Listing.Offset, snapshot.Listing.Batch = statelog.Cut[uint64](s.bucket.Get(statelog.KindListing, id))
		snapshots = append(snapshots, snapshot)
	}
	s.parts.Files.Handles.Restore(snapshots, s.ids.record.Ceiling)
	restoreBlocks(s.bucket, statelog.KindUnwritten, s.parts.Files.Handles.RestoreUnwritten)
	restoreBlocks(s.bucket, statelog.KindOriginal, s.parts.Files.Handles.RestoreOriginal)
	for _, registration := range s.registrations() {
		// The kernel uses an id again, and a release that knows no registrations may have closed this one.
		if backingIDs[int32(registration)] {
			s.Unregistered(registration)
		}
		backingIDs[int32(registration)] = true
	}
	s.closeLeakedBackingIDs(backingIDs)
	return nil
}

// restoreBlocks passes each block of one kind to restore, and deletes those that it has no use for.
func restoreBlocks[Block any](bucket *statelog.Bucket, kind statelog.Kind, restore func(node uint64, block *Block) bool) {
	for _, key := range bucket.Keys(kind) {
		node, rest := statelog.Cut[uint64](bucket.Get(kind, key))
		block, _ := statelog.Cut[Block](rest)
		if restored := restore(node, &block); !restored {
			bucket.Delete(kind, key)
		}
	}
}

// closeLeakedBackingIDs closes the ids for passthrough that a server which died in mid-open has left.
// The kernel cannot list them. But it deals them in order, so they are among the latest.
func (s *handleStore) closeLeakedBackingIDs(inUse map[int32]bool) {
	const latest = 2 * fusedev.MaxRunning // opens and creates
	next, err := s.parts.Conn.ProbeBacking()
	if err != nil {
		return // the mount has no passthrough
	}
	for id := next - 1; id > max(next-latest, 0); id-- {
		if !inUse[id] {
			s.parts.Conn.CloseBacking(id)
		}
	}
}
