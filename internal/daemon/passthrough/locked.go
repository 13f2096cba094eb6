package passthrough

import (
	"sync"

	"golang.org/x/sys/unix"
)

// NFS 4 fails I/O once its server has lost a lock, and SMB enforces locks against I/O. Both go by the description
// that holds the lock, and all the mount's locks on a file are held by one. So on such a source, the data
// of a handle that has been used for locking moves through that description.

// SetLockedDescriptor says which descriptor, with which access mode, holds a node's range locks in the kernel, or with -1 that none does.
// It returns once the last one is no longer in use here.
func (fs *FS) SetLockedDescriptor(id uint64, fd, mode int) {
	state := fs.openStateOf(fs.node(id))
	if state == nil || !fs.config.Remote {
		return
	}
	state.locked.mu.Lock()
	defer state.locked.mu.Unlock()
	state.locked.held = fd >= 0
	state.locked.fd = fd
	state.locked.mode = mode
}

type lockedDescriptor struct {
	mu       sync.RWMutex // held shared while fd is in use
	held     bool
	fd, mode int
}

// onDataDescriptor runs a read or write on the descriptor that the handle's data is to move through.
func (fs *FS) onDataDescriptor(h *Handle, move func(fd int) (int, error)) (int, error) {
	if !fs.config.Remote || !h.access.permanent.Load() {
		return move(h.FD())
	}
	locked := &h.state.locked
	locked.mu.RLock()
	defer locked.mu.RUnlock()
	if locked.held && (locked.mode == unix.O_RDWR || locked.mode == h.Mode()) {
		return move(locked.fd)
	}
	return move(h.FD())
}
