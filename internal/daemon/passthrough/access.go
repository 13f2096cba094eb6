package passthrough

import (
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Linux refuses to run a file that any descriptor has open for writing, and the daemon hears of a
// last close only after that call has returned. So at each close of a program's file, which the
// closer does wait for, the handle's descriptor is replaced by a read-only one. If that close was
// not the last, the next change through the handle opens the file for writing again.

// writeAccess says whether a writable handle's descriptor can write at present.
type writeAccess struct {
	mu        sync.RWMutex // held shared while the descriptor is used for writing
	suspended bool
	permanent atomic.Bool // the description may hold locks, and so cannot be replaced
}

// suspendWriteAccess does nothing unless the file can be run, and this daemon could get the access back.
func (fs *FS) suspendWriteAccess(h *Handle, st *unix.Statx_t) {
	const anyExecute = 0o111
	reopenable := fs.privileged || st.Mode&unix.S_IWUSR != 0 && int(st.Uid) == unix.Geteuid()
	if st.Mode&anyExecute == 0 || !reopenable || st.Attributes&unix.STATX_ATTR_APPEND != 0 || !fs.isLocal(h.node) {
		return
	}
	if !h.access.mu.TryLock() {
		return // another thread is writing, so the file is still open
	}
	defer h.access.mu.Unlock()
	if h.access.suspended || h.access.permanent.Load() || h.ref.shared.Load() || fs.keepsWriteAccess.Load() {
		return
	}
	if fs.replaceDescriptor(h, h.flags&^unix.O_ACCMODE|unix.O_RDONLY) == nil {
		h.access.suspended = true
		h.closeDirect()
	}
}

// withWriteAccess runs an operation that writes to the handle's descriptor.
func (fs *FS) withWriteAccess(h *Handle, operation func() error) error {
	h.access.mu.RLock()
	if !h.access.suspended {
		defer h.access.mu.RUnlock()
		return operation()
	}
	h.access.mu.RUnlock()

	h.access.mu.Lock()
	defer h.access.mu.Unlock()
	if h.access.suspended {
		if err := fs.replaceDescriptor(h, h.flags); err != nil {
			return err
		}
		h.access.suspended = false
	}
	return operation()
}

// PrepareForLocks makes the handle's description last until its release, with the access that it was opened for.
func (fs *FS) PrepareForLocks(h *Handle) error {
	h.access.permanent.Store(true)
	return fs.withWriteAccess(h, func() error { return nil })
}

// restoreWriteAccess undoes suspendWriteAccess for each handle of a node, as far as it can.
func (fs *FS) restoreWriteAccess(n *node) {
	for _, h := range fs.keepHandles(n) {
		_ = fs.withWriteAccess(h, func() error { return nil }) // a later write reports the failure
		h.ref.drop()
	}
}

// replaceDescriptor gives the handle a new description under the same number.
func (fs *FS) replaceDescriptor(h *Handle, flags int) error {
	fd, err := fs.open(h.FD(), flags)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return unix.Dup3(fd, h.FD(), unix.O_CLOEXEC)
}

// resumeAccess learns from the descriptor what an earlier server has done to it.
func (h *Handle) resumeAccess() {
	if h.writable {
		flags, err := unix.FcntlInt(uintptr(h.FD()), unix.F_GETFL, 0)
		h.access.suspended = err == nil && flags&unix.O_ACCMODE == unix.O_RDONLY
	}
}

// shareable reports whether another handle may have the descriptor too, which then stays as it is.
func (h *Handle) shareable() bool {
	if !h.access.mu.TryRLock() {
		return false
	}
	defer h.access.mu.RUnlock()
	if !h.access.suspended {
		h.ref.shared.Store(true)
	}
	return !h.access.suspended
}

// KeepWriteAccess undoes suspendWriteAccess for every handle, and ends its use.
func (fs *FS) KeepWriteAccess() {
	fs.keepsWriteAccess.Store(true)
	fs.mu.Lock()
	nodes := map[*node]bool{}
	for _, h := range fs.handles {
		nodes[h.node] = true
	}
	fs.mu.Unlock()
	for n := range nodes {
		fs.restoreWriteAccess(n)
	}
}
