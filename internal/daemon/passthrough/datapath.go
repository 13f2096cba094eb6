package passthrough

import (
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A handle's reads and writes take one of three paths:
//
//   - Passthrough: the kernel goes straight to the backing file. It wants that for all opens of a file at a time, or for none.
//     But it fixes O_APPEND and O_DIRECT at the open, and knows nothing of -o sync.
//   - Cached: through the mount's own pages to the daemon. But the kernel cuts a write at a page that it does not
//     have, so an outsider's append can land in the middle of one.
//   - Bypass: each call is one request to the daemon. But sendfile and splice still read through the mount's own
//     pages, which a write by passthrough does not update.
//
// A handle takes one of the first two, and the third only where that would get something wrong.

// chooseDataPath follows an open with those flags.
func (fs *FS) chooseDataPath(h *Handle, flags uint32, appendOnly bool) error {
	if flags&unix.O_DIRECT != 0 {
		direct, err := fs.directOf(h)
		direct.drop()
		if err == unix.EINVAL {
			return err // the source has no direct I/O
		}
	}
	enforced := fs.Enforced(h.node.id)
	h.state.decide.Do(func() {
		if !enforced && !appendOnly {
			fs.passThrough(h)
		}
	})
	if appendOnly && h.Mode() == unix.O_RDWR && (h.PassesThrough() || fs.mapsDirect()) {
		// The kernel does not know that the file is append-only, and would let this handle change it through a mapping.
		return unix.EPERM
	}

	fs.mu.Lock()
	defer fs.mu.Unlock()
	appends := h.writable && flags&unix.O_APPEND != 0
	switch {
	case enforced:
		h.bypasses = true
	case h.PassesThrough():
		h.bypasses = flags&unix.O_DIRECT != 0 || h.writable && (appendOnly || fs.has(unix.MS_SYNCHRONOUS) || h.writerBypassesLocked(appends))
	case appendOnly:
		h.bypasses = h.writable
	default:
		h.bypasses = appends && fs.canAppendPastCache(h)
	}
	h.splices = h.bypasses && h.Mode() == unix.O_RDWR && flags&unix.O_DIRECT == 0
	h.chosen = true
	return nil
}

// writerBypassesLocked decides for a writable handle of a file that passes through. An appender bypasses, so that F_SETFL and
// RWF_NOAPPEND work. But a handle that splices must never be open beside a writer that passes through, so the later one gives way.
func (h *Handle) writerBypassesLocked(appends bool) bool {
	if slices.ContainsFunc(h.state.handles, func(other *Handle) bool { return other.splices }) {
		return true
	}
	if !appends || h.Mode() == unix.O_WRONLY {
		return appends
	}
	return !slices.ContainsFunc(h.state.handles, func(other *Handle) bool { return other.chosen && !other.closed && other.writable && !other.bypasses })
}

// Releasing hears of a release before any later request is served. The path of the next open so never depends on how soon that release is done.
func (fs *FS) Releasing(fh uint64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if h := fs.handles[fh]; h != nil {
		h.closed = true
	}
}

// mapsDirect reports whether a handle that bypasses can have a shared mapping.
func (fs *FS) mapsDirect() bool {
	return fs.config.DirectMappings && fs.config.Kernel.Offers(fuse.CAP_DIRECT_IO_ALLOW_MMAP)
}

// canAppendPastCache is false before Linux 6.6, where such a write would leave the cache as it was, and for a handle that could then not be mapped.
func (fs *FS) canAppendPastCache(h *Handle) bool {
	return fs.config.Kernel.Offers(fuse.CAP_DIRECT_IO_ALLOW_MMAP) && (h.Mode() == unix.O_WRONLY || fs.config.DirectMappings)
}

// passThrough registers the backing file. The kernel will write to it with the rights that this thread has now.
func (fs *FS) passThrough(h *Handle) {
	if !fs.config.Passthrough || fs.noBacking.Load() {
		return
	}
	var id int32
	var err error
	// The kernel keeps the description that it is given, so that must not be one that may come to hold locks.
	for _, flags := range []int{unix.O_PATH, unix.O_RDONLY} {
		fd, failure := fs.reopen(h.FD(), flags)
		if failure != nil {
			return
		}
		err = fs.asWriter(h.node).Do(func() (err error) {
			id, err = fs.config.Kernel.OpenBacking(fd)
			return err
		})
		_ = unix.Close(fd)
		if err == nil {
			break
		}
	}
	if err == unix.EPERM || err == unix.ENOTTY || err == unix.EOPNOTSUPP {
		fs.noBacking.Store(true)
	}
	if err == nil {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		h.state.backing = id
	}
}

// HasPassthrough reports whether the kernel lets this daemon pass files through.
func (fs *FS) HasPassthrough() bool {
	if !fs.config.Passthrough {
		return false
	}
	fd, err := unix.MemfdCreate("rlfs", unix.MFD_CLOEXEC)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	id, err := fs.config.Kernel.OpenBacking(fd)
	if err == nil {
		fs.config.Kernel.CloseBacking(id)
	}
	return err == nil
}
