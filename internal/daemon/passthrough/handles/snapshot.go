package handles

import (
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/writeback"
)

// A Recorder hears of those changes to the handles that no reply to the kernel shows. Its methods
// are called with mutexes of this package held, but never Table.mu.
type Recorder interface {
	HandleReleased(id uint64)
	// ListingRead follows each batch of entries that is read from a directory.
	ListingRead(id uint64, listing ListingSnapshot)
	// BlockUnwritten says that a node's backing file lacks some of a block, or other bytes of it now.
	BlockUnwritten(node uint64, block *writeback.Unwritten)
	// BlockWritten undoes that.
	BlockWritten(node uint64, offset int64)
	// OriginalKept says that the kernel has a block of a node with that data.
	OriginalKept(node uint64, block *writeback.Original)
	// OriginalDropped undoes that.
	OriginalDropped(node uint64, offset int64)
	// Registered and Unregistered follow [Table.Register] and [Table.Unregister].
	Registered(registration Registration)
	Unregistered(registration Registration)
}

type noRecorder struct{}

func (noRecorder) HandleReleased(uint64)                       {}
func (noRecorder) ListingRead(uint64, ListingSnapshot)         {}
func (noRecorder) BlockUnwritten(uint64, *writeback.Unwritten) {}
func (noRecorder) BlockWritten(uint64, int64)                  {}
func (noRecorder) OriginalKept(uint64, *writeback.Original)    {}
func (noRecorder) OriginalDropped(uint64, int64)               {}
func (noRecorder) Registered(Registration)                     {}
func (noRecorder) Unregistered(Registration)                   {}

// blockStore passes the blocks of one node on to the Recorder.
type blockStore struct {
	recorder Recorder
	node     uint64
}

var _ writeback.Store = blockStore{}

func (s blockStore) PutUnwritten(block *writeback.Unwritten) {
	s.recorder.BlockUnwritten(s.node, block)
}
func (s blockStore) DeleteUnwritten(offset int64)          { s.recorder.BlockWritten(s.node, offset) }
func (s blockStore) PutOriginal(block *writeback.Original) { s.recorder.OriginalKept(s.node, block) }
func (s blockStore) DeleteOriginal(offset int64)           { s.recorder.OriginalDropped(s.node, offset) }

// A Snapshot is a handle as plain data, from which Restore can make it again.
type Snapshot struct {
	ID, Node  uint64
	FD, Flags int
	BackingID int32
	Bypasses  bool
	// Listing is for Restore: the last that the Recorder has heard of.
	Listing ListingSnapshot
}

// A ListingSnapshot is the latest result of getdents, and the offset at which that began.
type ListingSnapshot struct {
	Offset uint64
	Batch  []byte
}

// Snapshot returns the handle's state, which is fixed once its open is complete.
func (h *Handle) Snapshot() Snapshot {
	return Snapshot{ID: h.ID, Node: h.Node.ID, FD: h.FD(), Flags: h.flags, BackingID: h.BackingID(), Bypasses: h.bypasses}
}

// LastID returns the greatest ID that a handle has had.
func (t *Table) LastID() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.lastID
}

// Restore fills a new table, which takes over the handles' descriptors. Their nodes must exist.
// New handles get IDs above lastID.
func (t *Table) Restore(snapshots []Snapshot, lastID uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastID = lastID
	fds := map[int]*source.FD{}
	for i := range snapshots {
		s := &snapshots[i]
		if shared := fds[s.FD]; shared != nil { // see ShareFD
			shared.Retain()
			shared.Shared.Store(true)
		} else {
			fds[s.FD] = source.NewFD(s.FD)
		}
		h := t.addLocked(s.ID, t.config.Nodes.Get(s.Node), fds[s.FD], s.Flags)
		h.restoreLocked(s)
	}
}

func (h *Handle) restoreLocked(s *Snapshot) {
	h.file.chooseBacking.Do(func() { h.file.backingID = s.BackingID })
	// Whether it was opened with O_DIRECT is not known. To take it as one that splices is always safe.
	h.setDataPathLocked(s.Bypasses, false)
	if h.Node.IsDir {
		h.listing.restore(h.FD(), s.Listing)
		return
	}
	if !h.PassesThrough() || h.bypasses {
		h.Cache().AssumePages()
	}
	// Only the descriptor itself shows whether write access is suspended.
	if h.IsWritable() {
		flags, err := unix.FcntlInt(uintptr(h.FD()), unix.F_GETFL, 0)
		h.access.suspended = err == nil && flags&unix.O_ACCMODE == unix.O_RDONLY
	}
}

// RestoreUnwritten takes up a block that a Recorder has heard of. It reports false if the node has
// no handle any more.
func (t *Table) RestoreUnwritten(node uint64, block *writeback.Unwritten) bool {
	file := t.fileOf(node)
	if file == nil {
		return false
	}
	file.cache.Writeback.RestoreUnwritten(block)
	file.loggedFailure.Store(true)
	t.retrier.Start()
	return true
}

// RestoreOriginal is RestoreUnwritten for an original.
func (t *Table) RestoreOriginal(node uint64, block *writeback.Original) bool {
	file := t.fileOf(node)
	if file != nil {
		file.cache.Writeback.RestoreOriginal(block)
	}
	return file != nil
}
