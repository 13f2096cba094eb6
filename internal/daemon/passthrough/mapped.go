package passthrough

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/writeback"
	"github.com/rlfs/rlfs/internal/statelog"
)

// This file connects package writeback to handles, the ledger and the log.

// writeBack takes pages from the kernel. It succeeds as long as they are kept somewhere: the next fsync or close
// tries again and reports a failure, whereas the kernel would report one though a later try had succeeded.
func (fs *FS) writeBack(h *Handle, data []byte, offset int64) error {
	result := h.state.writeback.WriteBack(data, offset, func(data []byte, offset int64) (int, error) {
		return fs.onDataDescriptor(h, func(fd int) (int, error) { return unix.Pwrite(fd, data, offset) })
	})
	if result.Unmerged && !h.state.warned.Swap(true) {
		fs.config.Log.Warn("a mapped file is written back in whole pages, since too much of it is cached: "+
			"that can undo changes to other parts of those pages in the source", "path", fs.fullPath(h))
	}
	if result.Lost {
		fs.config.Log.Error("data written through a mapping is lost: it can be neither written nor kept",
			"path", fs.fullPath(h), "offset", offset, "error", result.Err.Error())
		return result.Err
	}
	if result.Err != nil && !h.state.failing.Swap(true) {
		fs.config.Log.Error("data written through a mapping cannot be put in the source: keeping it, and trying again",
			"path", fs.fullPath(h), "error", result.Err.Error())
	}
	if result.Err != nil {
		fs.startSweep()
	}
	return nil
}

func pwriteTo(fd int) writeback.Transfer {
	return func(data []byte, offset int64) (int, error) { return unix.Pwrite(fd, data, offset) }
}

func (fs *FS) fullPath(h *Handle) string { return path.Join(fs.Dir(), fs.Path(h.node.id)) }

// retryUnwritten tries again to write what the handle's backing file lacks. Any handle of the file will do.
func (fs *FS) retryUnwritten(h *Handle) error {
	if !h.state.writeback.HasUnwritten() {
		return nil
	}
	retry := func(fd int) error {
		return fs.asWriter(h.node).Do(func() error { return h.state.writeback.Retry(pwriteTo(fd)) })
	}
	fd, err := fs.reopenOwn(h.FD(), unix.O_WRONLY)
	if err == nil {
		defer unix.Close(fd)
		err = retry(fd)
	} else if h.writable { // the file's mode has changed since it was opened
		err = fs.withWriteAccess(h, func() error { return retry(h.FD()) })
	}
	if err == nil && h.state.failing.Swap(false) {
		fs.config.Log.Info("data written through a mapping is in the source now", "path", fs.fullPath(h))
	}
	return err
}

// retryAllUnwritten is retryUnwritten for every open file.
func (fs *FS) retryAllUnwritten() {
	if !fs.writebacks.AnyUnwritten() {
		return
	}
	fs.mu.Lock()
	handles := slices.Collect(maps.Values(fs.handles))
	for _, h := range handles {
		h.ref.share()
	}
	fs.mu.Unlock()
	for _, h := range handles {
		_ = fs.retryUnwritten(h) // the log has the failure already
		h.ref.drop()
	}
}

// HasUnwritten reports whether the backing file of a node lacks something that was written through a mapping.
func (fs *FS) HasUnwritten(id uint64) bool {
	if !fs.writebacks.AnyUnwritten() {
		return false
	}
	state := fs.openStateOf(fs.node(id))
	return state != nil && state.writeback.HasUnwritten()
}

// openStateOf returns nil for a node that is nil, or has no handle.
func (fs *FS) openStateOf(n *node) *openState {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n == nil {
		return nil
	}
	return n.open
}

// closeWriteback follows the release of a file's last handle.
func (fs *FS) closeWriteback(h *Handle) {
	if lost := h.state.writeback.Close(); lost > 0 {
		fs.config.Log.Error("data written through a mapping is lost: the file was closed before the source could take it",
			"path", fs.fullPath(h), "bytes", lost)
	}
}

// replacing runs an operation that replaces a range of a node's bytes.
func (fs *FS) replacing(n *node, start, end int64, operation func() error) error {
	if state := fs.openStateOf(n); state != nil {
		return state.writeback.Replace(start, end, operation)
	}
	return operation()
}

// MergeWrites says that programs lock parts of the file, so that one in the source may be changing another part of a mapped page.
func (fs *FS) MergeWrites(h *Handle) {
	if !h.PassesThrough() && !h.state.exclusive.Load() {
		h.state.writeback.SetMerging(true)
	}
}

// unwrittenStore keeps a node's unwritten blocks in the ledger.
type unwrittenStore struct {
	fs   *FS
	node uint64
}

var _ writeback.Store = (*unwrittenStore)(nil)

// key is a hash, since a node and an offset do not fit in one word. The record has both.
func (s *unwrittenStore) key(offset int64) uint64 {
	sum := sha256.Sum256(append(statelog.Bytes(&s.node), statelog.Bytes(&offset)...))
	return binary.NativeEndian.Uint64(sum[:])
}

func (s *unwrittenStore) Put(block *writeback.Unwritten) {
	s.fs.config.Book.Put(statelog.KindUnwritten, s.key(block.Offset), statelog.Bytes(&s.node), statelog.Bytes(block))
}

func (s *unwrittenStore) Delete(offset int64) {
	s.fs.config.Book.Delete(statelog.KindUnwritten, s.key(offset))
}

// resumeUnwritten follows the resumption of the handles.
func (fs *FS) resumeUnwritten() {
	book := fs.config.Book
	for _, key := range book.Keys(statelog.KindUnwritten) {
		id, rest := statelog.Cut[uint64](book.Get(statelog.KindUnwritten, key))
		block, _ := statelog.Cut[writeback.Unwritten](rest)
		state := fs.openStateOf(fs.node(id))
		if state == nil {
			book.Delete(statelog.KindUnwritten, key)
			continue
		}
		state.writeback.Restore(&block)
		state.failing.Store(true)
		fs.startSweep()
	}
}
