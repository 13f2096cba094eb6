package passthrough

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/writeback"
	"github.com/rlfs/rlfs/internal/statelog"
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
	// FS.mu guards these three; see datapath.go.
	chosen  bool // its path has been chosen
	splices bool // it bypasses, and sendfile from it may read the mount's own pages
	closed  bool // its release is on its way

	listing  listing
	access   writeAccess
	directMu sync.Mutex
	direct   *ref // a second descriptor, with O_DIRECT; directMu guards it
}

// openState is what all handles of a node share.
type openState struct {
	handles    []*Handle
	decide     sync.Once
	backing    int32 // the kernel's id for passthrough, or 0
	refreshing sync.Mutex
	writeback  *writeback.File
	locked     lockedDescriptor
	exclusive  atomic.Bool // see SetExclusive
	warned     atomic.Bool // the log has said that its pages are written whole
	failing    atomic.Bool // the log has said that its pages cannot be written
}

func (fs *FS) newOpenState(n *node) *openState {
	return &openState{writeback: writeback.New(&fs.writebacks, &unwrittenStore{fs: fs, node: n.id})}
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

// PassesThrough reports whether the file's mappings are those of the backing file.
func (h *Handle) PassesThrough() bool { return h.state.backing != 0 }

// Bypasses reports whether the handle was opened without a cache of the mount's own.
func (h *Handle) Bypasses() bool { return h.bypasses }

func (h *Handle) close() {
	h.closeDirect()
	h.ref.drop()
}

func (h *Handle) closeDirect() {
	h.directMu.Lock()
	defer h.directMu.Unlock()
	h.direct.drop()
	h.direct = nil
}

// keepHandles returns a node's handles. The caller drops the ref of each.
func (fs *FS) keepHandles(n *node) []*Handle {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n.open == nil {
		return nil
	}
	for _, h := range n.open.handles {
		h.ref.share()
	}
	return slices.Clone(n.open.handles)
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
		n.open = fs.newOpenState(n)
	}
	fs.lastID++
	h.ID = fs.lastID
	h.state = n.open
	h.index = len(n.open.handles)
	n.open.handles = append(n.open.handles, h)
	fs.handles[h.ID] = h
	out.Fh = h.ID
	return h
}

// Flush implements fuse.RawFileSystem. The kernel has just written back the file's pages.
func (fs *FS) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	h := fs.Handle(in.Fh)
	if h == nil || !h.writable {
		return fuse.OK
	}
	err := fs.retryUnwritten(h)
	if !fs.isLocal(h.node) {
		err = cmp.Or(err, fs.flushBacking(h))
	}
	st, failure := statFD(h.FD())
	if failure != nil {
		return status(err)
	}
	if h.Mode() == unix.O_RDWR {
		// The kernel does not notice that a write through a mapping has changed the times.
		fs.dropOldAttributes(h.node, &st)
	}
	fs.suspendWriteAccess(h, &st)
	return status(err)
}

// flushBacking closes a copy of the descriptor, at which a network filesystem writes back and reports its errors.
func (fs *FS) flushBacking(h *Handle) error {
	fd, err := unix.FcntlInt(uintptr(h.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil // the last close still writes back
	}
	return unix.Close(fd)
}

// Release implements fuse.RawFileSystem.
func (fs *FS) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	h := fs.Handle(in.Fh)
	if h == nil {
		return
	}
	_ = fs.retryUnwritten(h) // what stays unwritten is logged below

	fs.mu.Lock()
	delete(fs.handles, in.Fh)
	state := h.state
	last := len(h.state.handles) - 1
	state.handles[h.index] = state.handles[last]
	state.handles[h.index].index = h.index
	state.handles[last] = nil
	state.handles = state.handles[:last]
	if last == 0 {
		h.node.open = nil
		delete(fs.paged, h.node)
	}
	fs.mu.Unlock()
	if last == 0 {
		fs.closeWriteback(h)
	}
	if last == 0 && state.backing != 0 {
		fs.config.Kernel.CloseBacking(state.backing)
	}
	fs.config.Book.Update(func(tx statelog.Tx) {
		tx.Delete(statelog.KindHandle, h.ID)
		tx.Delete(statelog.KindListing, h.ID)
	})
	h.close()
}

// Reopen returns a new description of the handle's file.
func (fs *FS) Reopen(h *Handle, flags int) (int, error) { return fs.reopenOwn(h.FD(), flags) }
