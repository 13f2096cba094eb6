package handles

import (
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A handle's reads and writes take one of three paths:
//
//   - Passthrough: the kernel goes straight to the backing file. But it fixes O_APPEND and O_DIRECT
//     at the open, and knows nothing of -o sync.
//   - Cached: they go through the mount's own pages to the daemon. But the kernel cuts a write at a
//     page that it does not have, so an outsider's append can land in the middle of one.
//   - Bypass (FOPEN_DIRECT_IO): each call is one request to the daemon. But sendfile and splice
//     still read through the mount's own pages, which a write by passthrough does not update.
//
// A handle takes one of the first two, and the third only where that would get something wrong.

// PassesThrough reports whether the file's mappings are those of the backing file.
func (h *Handle) PassesThrough() bool { return h.file.backingID != 0 }

// BackingID returns the kernel's id of the backing file, or 0 if the file does not pass through.
func (h *Handle) BackingID() int32 { return h.file.backingID }

// Bypasses reports whether each read and write of the handle is a request to the daemon.
func (h *Handle) Bypasses() bool { return h.bypasses }

// ChooseDataPath completes the open of a regular file. flags are the program's. If it fails, the
// open has to fail too.
func (h *Handle) ChooseDataPath(flags uint32, appendOnly bool) error {
	t := h.table
	direct := flags&unix.O_DIRECT != 0
	if direct {
		fd, err := h.directFD()
		fd.Release()
		if err == unix.EINVAL {
			return err // the source has no direct I/O
		}
	}

	enforced := t.config.Nodes.IsEnforced(h.Node.ID)
	h.file.chooseBacking.Do(func() {
		if !enforced && !appendOnly {
			h.registerBacking()
		}
	})
	// The kernel does not know that the file is append-only, and would let a mapping change it.
	if appendOnly && h.Mode() == unix.O_RDWR && (h.PassesThrough() || t.canMapBypassing()) {
		return unix.EPERM
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	appends := h.IsWritable() && flags&unix.O_APPEND != 0
	bypasses := false
	switch {
	case enforced:
		bypasses = true
	case h.PassesThrough() && h.IsWritable():
		syncs := t.config.Source.HasFlag(unix.MS_SYNCHRONOUS)
		bypasses = direct || appendOnly || syncs || h.mustWriterBypassLocked(appends)
	case h.PassesThrough():
		bypasses = direct
	case appendOnly:
		bypasses = h.IsWritable()
	default:
		bypasses = appends && h.canAppendPastCache()
	}
	h.setDataPathLocked(bypasses, direct)
	return nil
}

func (h *Handle) setDataPathLocked(bypasses, direct bool) {
	h.bypasses = bypasses
	h.splices = bypasses && h.Mode() == unix.O_RDWR && !direct
	h.pathChosen = true
	if bypasses {
		h.file.bypassers.Add(1)
	}
}

// mustWriterBypassLocked decides for a writable handle of a file that passes through. An appender
// bypasses, so that F_SETFL and RWF_NOAPPEND work. But a handle that splices must never be open
// beside a writer that passes through, so whichever of the two comes later gives way.
func (h *Handle) mustWriterBypassLocked(appends bool) bool {
	if slices.ContainsFunc(h.file.handles, func(other *Handle) bool { return other.splices }) {
		return true
	}
	if !appends || h.Mode() == unix.O_WRONLY {
		return appends
	}
	writesThrough := func(other *Handle) bool {
		return other.pathChosen && !other.releasing && other.IsWritable() && !other.bypasses
	}
	return !slices.ContainsFunc(h.file.handles, writesThrough)
}

// Releasing hears of a RELEASE before any later request is served. The path of the next open so
// never depends on how soon that release is done.
func (t *Table) Releasing(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h := t.byID[id]; h != nil {
		h.releasing = true
	}
}

// canMapBypassing reports whether a handle that bypasses can have a shared mapping.
func (t *Table) canMapBypassing() bool {
	return t.config.DirectMappings && t.config.Kernel.Offers(fuse.CAP_DIRECT_IO_ALLOW_MMAP)
}

// canAppendPastCache is false before Linux 6.6, where such a write would leave the mount's pages as
// they were. It is also false for a handle that could then not be mapped.
func (h *Handle) canAppendPastCache() bool {
	config := &h.table.config
	return config.Kernel.Offers(fuse.CAP_DIRECT_IO_ALLOW_MMAP) && (h.Mode() == unix.O_WRONLY || config.DirectMappings)
}

// registerBacking turns passthrough on for the handle's file, if the kernel allows that.
func (h *Handle) registerBacking() {
	t := h.table
	if !t.UsesPassthrough() {
		return
	}
	// The kernel keeps the description that it is given, so that must not be one that may come to
	// hold locks. Some kernels refuse an O_PATH one.
	for _, flags := range []int{unix.O_PATH, unix.O_RDONLY} {
		fd, err := t.config.Source.Reopen(h.FD(), flags)
		if err != nil {
			return
		}
		// The kernel will write to the file with the rights that this thread has now.
		refusal := t.config.Perms.WriterRights(h.Node).Do(func() (err error) {
			h.file.backingID, err = t.config.Kernel.OpenBacking(fd)
			return err
		})
		_ = unix.Close(fd)
		if refusal == nil {
			return
		}
	}
}
