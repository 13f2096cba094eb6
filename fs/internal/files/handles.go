package files

import (
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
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
	reading  sync.Mutex // a directory's offset
}

// FD returns the backing descriptor, which lasts until the handle's release.
func (h *Handle) FD() int { return h.ref.fd }

// Node returns the kernel's number for the file.
func (h *Handle) Node() uint64 { return h.node.id }

// Inode returns the backing file's device and inode number.
func (h *Handle) Inode() (dev, ino uint64) { return h.node.inode.dev, h.node.inode.ino }

// Direct reports whether Config.Direct chose the file, at the first of its present opens.
func (h *Handle) Direct() bool { return h.state.direct.Load() }

// Cached reports whether the kernel may hold pages of the file apart from the backing file's.
func (h *Handle) Cached() bool { return h.state.backing == 0 && !h.Direct() }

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
	if n.open == nil {
		n.open = &openState{}
	}
	fs.lastID++
	h.ID, h.state, h.index = fs.lastID, n.open, len(n.open.handles)
	n.open.handles = append(n.open.handles, h)
	fs.handles[h.ID], out.Fh = h, h.ID
	return h
}

// addFile also chooses how the file's data moves. The kernel wants one way,
// and one backing file, for all opens of an inode at a time.
func (fs *FS) addFile(n *node, file *ref, flags uint32, out *fuse.OpenOut) {
	state := fs.addHandle(n, file, flags, out).state
	state.decide.Do(func() {
		state.direct.Store(fs.config.Direct != nil && fs.config.Direct(fs.Path(n.id)))
		if state.direct.Load() || fs.config.Kernel == nil || fs.noBacking.Load() {
			return
		}
		var err error
		if state.backing, err = fs.config.Kernel.OpenBacking(file.fd); err == unix.EPERM || err == unix.ENOTTY || err == unix.EOPNOTSUPP {
			fs.noBacking.Store(true)
		}
	})
	if state.direct.Load() {
		out.OpenFlags = fuse.FOPEN_DIRECT_IO
	} else if state.backing != 0 {
		out.OpenFlags, out.BackingID = fuse.FOPEN_PASSTHROUGH, state.backing
	}
}

// backingFlags leaves out O_APPEND, which each write states for itself, and
// O_DIRECT, for which the daemon's buffers are not aligned.
func backingFlags(flags uint32) int {
	return int(flags&(unix.O_ACCMODE|unix.O_SYNC|unix.O_DSYNC|unix.O_NOATIME|unix.O_NONBLOCK)) | unix.O_CLOEXEC
}

// Open implements fuse.RawFileSystem.
func (fs *FS) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.on(in.NodeId, func(n *node, path int) error {
		fd, err := fs.reopen(path, backingFlags(in.Flags))
		if err == unix.EPERM && in.Flags&unix.O_APPEND != 0 { // chattr +a
			fd, err = fs.reopen(path, backingFlags(in.Flags)|unix.O_APPEND)
		}
		if err == unix.EMFILE {
			if file := fs.shareOpen(n, backingFlags(in.Flags)); file != nil {
				fs.addFile(n, file, in.Flags, out)
				return nil
			}
		}
		if err != nil {
			return err
		}
		if in.Flags&unix.O_ACCMODE != unix.O_RDONLY && !fs.isLocal(n) {
			if st, err := statFD(fd); err == nil {
				fs.follow(n, &st)
			}
		}
		fs.addFile(n, newRef(fd), in.Flags, out)
		return nil
	})
}

// shareOpen returns the descriptor of a like open of the node, or nil. It is a
// last resort, since a write-back error is reported once to each description.
func (fs *FS) shareOpen(n *node, flags int) *ref {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n.open != nil {
		for _, h := range n.open.handles {
			if h.flags == flags {
				return h.ref.share()
			}
		}
	}
	return nil
}

// Create implements fuse.RawFileSystem.
func (fs *FS) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	// A file that has appeared since the kernel looked has had no permission
	// check. ESTALE makes the kernel look again.
	code := fs.create(in, name, unix.O_CREAT|unix.O_EXCL, out)
	if code == fuse.Status(unix.EEXIST) && in.Flags&unix.O_EXCL == 0 {
		return fuse.Status(unix.ESTALE)
	}
	return code
}

// Tmpfile implements fuse.RawFileSystem.
func (fs *FS) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return fs.create(in, ".", unix.O_TMPFILE|int(in.Flags&unix.O_EXCL), out)
}

func (fs *FS) create(in *fuse.CreateIn, name string, how int, out *fuse.CreateOut) fuse.Status {
	return fs.on(in.NodeId, func(parent *node, dir int) error {
		var fd int
		mode := masked(dir, in.Mode, in.Umask) & 0o7777
		if err := fs.asCaller(&in.Caller, func() (err error) {
			fd, err = unix.Openat(dir, name, backingFlags(in.Flags)|how, mode)
			return err
		}); err != nil {
			return err
		}
		st, err := statFD(fd)
		if err != nil {
			_ = unix.Close(fd)
			return err
		}
		fs.addFile(fs.enter(parent, name, &st, true, &out.EntryOut), newRef(fd), in.Flags, &out.OpenOut)
		return nil
	})
}

// Flush implements fuse.RawFileSystem. Closing a copy of the descriptor makes a
// network filesystem write back and report its errors now.
func (fs *FS) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if h := fs.Handle(in.Fh); h != nil && h.writable && !fs.isLocal(h.node) {
		if fd, err := unix.FcntlInt(uintptr(h.FD()), unix.F_DUPFD_CLOEXEC, 0); err == nil {
			return status(unix.Close(fd))
		}
	}
	return fuse.OK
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
	if state.handles = state.handles[:last]; last == 0 {
		h.node.open = nil
	}
	fs.mu.Unlock()
	if last == 0 && state.backing != 0 {
		fs.config.Kernel.CloseBacking(state.backing)
	}
	h.ref.drop()
}

// Reopen returns a new description of the handle's file.
func (fs *FS) Reopen(h *Handle, flags int) (int, error) { return fs.reopen(h.FD(), flags) }

// OpenDirect reports whether a node is open, and its handles are Direct.
func (fs *FS) OpenDirect(id uint64) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.nodes[id]
	return n != nil && n.open != nil && n.open.direct.Load()
}
