package handles

import (
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

// Linux refuses to run a file that any descriptor has open for writing, and the daemon hears of a
// last close only after that call has returned. A compiler's output would so be busy for a moment.
// Therefore each close of a file that can be run, which the closer does wait for, replaces the
// handle's description by a read-only one. If that close was not the last, the next change through
// the handle opens the file for writing again.

// writeAccess says whether a writable handle's descriptor can write at present.
type writeAccess struct {
	mu        sync.RWMutex // guards suspended, and is held shared while the descriptor is used for writing
	suspended bool
	// mayHoldLocks says that the description may have kernel locks, and so cannot be replaced.
	mayHoldLocks atomic.Bool
}

// SuspendWriteAccess follows a close of a writable handle, whose file st describes. It does nothing
// unless the file can be run, and the daemon could get the access back.
func (h *Handle) SuspendWriteAccess(st *unix.Statx_t) {
	const anyExecute = 0o111
	src := h.table.config.Source
	canReopen := src.Privileged || st.Mode&unix.S_IWUSR != 0 && int(st.Uid) == unix.Geteuid()
	if st.Mode&anyExecute == 0 || !canReopen || source.IsAppendOnly(st) || !src.IsLocal(h.Node.Inode) {
		return
	}
	if !h.access.mu.TryLock() {
		return // another thread is writing, so the file is still open
	}
	defer h.access.mu.Unlock()
	mustStay := h.access.mayHoldLocks.Load() || h.fd.Shared.Load() || h.table.keepsWriteAccess.Load()
	if h.access.suspended || mustStay {
		return
	}
	if err := h.replaceDescription(h.flags&^unix.O_ACCMODE | unix.O_RDONLY); err != nil {
		return // the file is merely busy until the release
	}
	h.access.suspended = true
	h.direct.close()
}

// WithWriteAccess runs an operation that writes to the handle's descriptor.
func (h *Handle) WithWriteAccess(op func() error) error {
	h.access.mu.RLock()
	if !h.access.suspended {
		defer h.access.mu.RUnlock()
		return op()
	}
	h.access.mu.RUnlock()

	h.access.mu.Lock()
	defer h.access.mu.Unlock()
	if h.access.suspended {
		if err := h.replaceDescription(h.flags); err != nil {
			return err
		}
		h.access.suspended = false
	}
	return op()
}

func (h *Handle) restoreWriteAccess() error { return h.WithWriteAccess(func() error { return nil }) }

// PrepareForLocks makes the handle's description last until its release, with the access that it
// was opened for.
func (h *Handle) PrepareForLocks() error {
	h.access.mayHoldLocks.Store(true)
	return h.restoreWriteAccess()
}

// RestoreWriteAccess undoes SuspendWriteAccess for each handle of a node, as far as it can. It
// precedes a change of the file's rights, after which the daemon might not be able to.
func (t *Table) RestoreWriteAccess(node uint64) {
	t.forEach(node, func(h *Handle) {
		_ = h.restoreWriteAccess() // a later write reports the failure
	})
}

// KeepWriteAccess undoes SuspendWriteAccess for every handle, and ends its use.
func (t *Table) KeepWriteAccess() {
	t.keepsWriteAccess.Store(true)
	t.RestoreWriteAccess(allNodes)
}

// replaceDescription gives the handle a new description under the same descriptor number.
func (h *Handle) replaceDescription(flags int) error {
	fd, err := h.table.config.Source.ReopenForProgram(h.FD(), flags)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return unix.Dup3(fd, h.FD(), unix.O_CLOEXEC)
}

// tryMarkShared reports whether another handle may have the descriptor too. It never waits, since
// its caller holds Table.mu.
func (h *Handle) tryMarkShared() bool {
	if !h.access.mu.TryRLock() {
		return false
	}
	defer h.access.mu.RUnlock()
	if h.access.suspended {
		return false
	}
	h.fd.Shared.Store(true)
	return true
}
