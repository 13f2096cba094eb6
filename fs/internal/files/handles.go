package files

import (
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/ledger"
)

// Handle is one open file description of the mount. Its ID is never used again.
type Handle struct {
	ID       uint64
	node     *node
	state    *openState
	index    int // in state.handles
	ref      *ref
	flags    int // of the backing descriptor
	writable bool
	bypasses bool // its reads and writes reach the daemon, past the mount's own cache
	listing  listing

	openDirect sync.Once
	direct     *ref // a second descriptor, with O_DIRECT
}

// openState is what all handles of a node share.
type openState struct {
	handles    []*Handle
	decide     sync.Once
	backing    int32 // the kernel's id for passthrough, or 0
	refreshing sync.Mutex
	renewed    atomic.Bool // it has lost its pages between grants
	refill     atomic.Pointer[refill]
}

// FD returns the backing descriptor, which lasts until the handle's release.
func (h *Handle) FD() int { return h.ref.fd }

// Keep makes FD last until the function that it returns is called.
func (h *Handle) Keep() (drop func()) { return h.ref.share().drop }

// Mode returns the access mode of FD, such as unix.O_RDWR.
func (h *Handle) Mode() int { return h.flags & unix.O_ACCMODE }

// Node returns the kernel's number for the file.
func (h *Handle) Node() uint64 { return h.node.id }

// Inode returns the backing file's device and inode number.
func (h *Handle) Inode() (dev, ino uint64) { return h.node.inode.dev, h.node.inode.ino }

// Bypasses reports whether the handle was opened without a cache of the mount's own.
func (h *Handle) Bypasses() bool { return h.bypasses }

func (h *Handle) close() {
	h.openDirect.Do(func() {})
	h.direct.drop()
	h.ref.drop()
}

// Handle returns an open handle, or nil.
func (fs *FS) Handle(fh uint64) *Handle {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.handles[fh]
}

func (fs *FS) addHandle(n *node, file *ref, flags uint32, out *fuse.OpenOut) *Handle {
	h := &Handle{node: n, ref: file, flags: backingFlags(flags), writable: flags&unix.O_ACCMODE != unix.O_RDONLY}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.noteName(n)
	if n.open == nil {
		n.open = &openState{}
	}
	fs.lastID++
	h.ID, h.state, h.index = fs.lastID, n.open, len(n.open.handles)
	n.open.handles = append(n.open.handles, h)
	fs.handles[h.ID], out.Fh = h, h.ID
	return h
}

// Flush implements fuse.RawFileSystem.
func (fs *FS) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	h := fs.Handle(in.Fh)
	if h == nil {
		return fuse.OK
	}
	fs.stopRefill(&in.InHeader, h)
	if !h.writable {
		return fuse.OK
	}
	var err error
	if !fs.isLocal(h.node) { // closing a copy makes a network filesystem write back, and report its errors now
		if fd, failure := unix.FcntlInt(uintptr(h.FD()), unix.F_DUPFD_CLOEXEC, 0); failure == nil {
			err = unix.Close(fd)
		}
	}
	// The kernel does not notice that a write through a mapping has changed the times.
	if st, failure := statFD(h.FD()); failure == nil && h.Mode() == unix.O_RDWR {
		fs.mu.Lock()
		changed := h.node.told.version != versionOf(&st)
		fs.mu.Unlock()
		if changed {
			fs.config.Kernel.DropAttributes(h.node.id)
		}
	}
	return status(err)
}

// Release implements fuse.RawFileSystem.
func (fs *FS) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	fs.mu.Lock()
	h := fs.handles[in.Fh]
	if h == nil {
		fs.mu.Unlock()
		return
	}
	delete(fs.handles, in.Fh)
	state, last := h.state, len(h.state.handles)-1
	state.handles[h.index] = state.handles[last]
	state.handles[h.index].index = h.index
	state.handles[last] = nil
	state.handles = state.handles[:last]
	if last == 0 {
		h.node.open = nil
		delete(fs.paged, h.node)
	}
	fs.mu.Unlock()
	if last == 0 && state.backing != 0 {
		fs.config.Kernel.CloseBacking(state.backing)
	}
	fs.config.Book.Change(func(tx ledger.Tx) {
		tx.Delete(ledger.KindHandle, h.ID)
		tx.Delete(ledger.KindListing, h.ID)
	})
	h.close()
}

// Reopen returns a new description of the handle's file.
func (fs *FS) Reopen(h *Handle, flags int) (int, error) { return fs.reopen(h.FD(), flags) }
