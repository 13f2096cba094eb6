package handles

import (
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

// This file chooses the descriptor through which one read or write goes.

// Transfer moves so many bytes at an offset by a call such as pread. flags are those that the
// program's file has now, which F_SETFL may have changed since the open.
func (h *Handle) Transfer(flags uint32, offset int64, size int, call func(fd int) (int, error)) (int, error) {
	if flags&unix.O_DIRECT == 0 {
		return h.onDataFD(call)
	}
	direct, err := h.directFD()
	if err != nil {
		return h.onDataFD(call)
	}
	defer direct.Release()

	n, err := call(direct.Num)
	// The kernel cuts a large transfer where the caller's pages end, which need not suit a disk with
	// large sectors. That is not the caller's fault.
	const sector = 512
	if err == unix.EINVAL && offset%sector == 0 && size%sector == 0 {
		return h.onDataFD(call)
	}
	return n, err
}

// A directFD is a handle's second descriptor, with O_DIRECT. It is opened at its first use.
type directFD struct {
	mu sync.Mutex // guards fd
	fd *source.FD
}

// directFD returns a reference to that descriptor, which the caller releases.
func (h *Handle) directFD() (*source.FD, error) {
	d := &h.direct
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fd == nil {
		fd, err := h.Reopen(h.flags | unix.O_DIRECT)
		if err != nil {
			return nil, err
		}
		d.fd = source.NewFD(fd)
	}
	return d.fd.Retain(), nil
}

func (d *directFD) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fd.Release()
	d.fd = nil
}

// A lockFD is the descriptor that holds all the mount's range locks on a file in the kernel.
//
// NFS 4 fails I/O once its server has lost a lock, and SMB enforces locks against I/O. Both go by
// the description that holds the lock. So on such a source, the data of a handle that has been
// used for locking moves through that description.
type lockFD struct {
	mu       sync.RWMutex // guards what follows, and is held shared while fd is in use
	valid    bool
	fd, mode int
}

// SetLockFD says which descriptor, with which access mode, holds a node's range locks in the kernel,
// or with -1 that none does. It returns once the previous one is no longer in use here.
func (t *Table) SetLockFD(node uint64, fd, mode int) {
	if !t.config.Remote {
		return
	}
	file := t.fileOf(node)
	if file == nil {
		return
	}
	file.lockFD.mu.Lock()
	defer file.lockFD.mu.Unlock()
	file.lockFD.valid = fd >= 0
	file.lockFD.fd = fd
	file.lockFD.mode = mode
}

// onDataFD runs a call on the file's lockFD if that is needed and will do, and otherwise on the
// handle's own descriptor.
func (h *Handle) onDataFD(call func(fd int) (int, error)) (int, error) {
	if !h.table.config.Remote || !h.access.mayHoldLocks.Load() {
		return call(h.FD())
	}
	locked := &h.file.lockFD
	locked.mu.RLock()
	defer locked.mu.RUnlock()
	if locked.valid && (locked.mode == unix.O_RDWR || locked.mode == h.Mode()) {
		return call(locked.fd)
	}
	return call(h.FD())
}
