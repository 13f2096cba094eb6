package locks

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/table"
)

// This file chooses the descriptor on which a fileMirror holds its kernel locks.

// A loan is a descriptor for a fileMirror.
type loan struct {
	fd, mode int
	lender   *description
	drop     func()
}

func (m *Manager) reopened(d *description, mode int) (loan, error) {
	fd, err := m.Files.Reopen(d.handle, mode)
	return loan{fd, mode, nil, closer(fd)}, err
}

// reopenedToReadToo opens the file for reading and writing, or else as the description has it.
func (m *Manager) reopenedToReadToo(d *description) (loan, error) {
	if own, err := m.reopened(d, unix.O_RDWR); err == nil {
		return own, nil
	}
	return m.reopened(d, d.handle.Mode())
}

func closer(fd int) func() { return func() { _ = unix.Close(fd) } }

// borrow returns a descriptor that can hold the description's locks, and read locks too if that is to be had.
func (m *Manager) borrow(d *description, flock bool) loan {
	mode := d.handle.Mode()
	// On a network filesystem, flock and fcntl on one description would be one lock, and flock needs the modes that fcntl does.
	if mode == unix.O_WRONLY && !flock || m.Remote && flock {
		if own, err := m.reopenedToReadToo(d); err == nil {
			return own
		}
	}
	return loan{d.handle.FD(), mode, d, d.handle.Keep()}
}

func (l loan) kernel(f *file, flock bool) mirror.Kernel {
	return mirror.Kernel{FD: l.fd, Flock: flock, Mounted: f.place.Route == locate.MountTable, WriteOnly: l.mode == unix.O_WRONLY}
}

// ensureAccessLocked gives the mirror a descriptor that can take a lock of that type for the description.
func (m *Manager) ensureAccessLocked(d *description, r *fileMirror, locks mirrored, typ table.Type) {
	tooWeak := !r.flock && r.mode != unix.O_RDWR && (r.mode == unix.O_RDONLY) == (typ == table.Write)
	if r.drop == nil || tooWeak {
		m.moveLocked(d.file, r, locks, m.borrow(d, r.flock))
	}
}

// moveLocked moves the mirror to another descriptor if it can, and gives back whichever is left over.
func (m *Manager) moveLocked(f *file, r *fileMirror, locks mirrored, next loan) {
	kernel := next.kernel(f, r.flock)
	if r.drop == nil {
		r.Union = mirror.Union{Kernel: kernel}
	} else if r.queued > 0 || !r.Move(locks, kernel) {
		next.drop()
		return
	}
	m.lendLocked(f, r, next)
}

// lendLocked gives back the last loan, and takes the next, which may be none.
func (m *Manager) lendLocked(f *file, r *fileMirror, next loan) {
	m.saveMirror(f, r, next)
	if !r.flock {
		m.Files.SetLockedDescriptor(f.node, next.fd, next.mode)
	}
	if r.drop != nil {
		r.drop()
	}
	r.lender = next.lender
	r.mode = next.mode
	r.drop = next.drop
}

// closeIfIdleLocked gives the descriptor back if no open file has it and it holds nothing. It reports whether it did.
func (m *Manager) closeIfIdleLocked(f *file, r *fileMirror, locks mirrored) bool {
	if r.lender != nil || r.queued > 0 || r.Pinned() || locks.Holds(r.flock) {
		return false
	}
	_ = r.Set(table.Unlock, mirror.Everything)
	m.lendLocked(f, r, loan{fd: -1})
	return true
}

// endLoans follows a description's release. A descriptor that is open for writing would keep the file from being run.
func (m *Manager) endLoans(d *description) {
	for kind := range d.file.mirrors {
		m.endLoan(d, &d.file.mirrors[kind])
	}
}

func (m *Manager) endLoan(d *description, r *fileMirror) {
	r.mustLock()
	defer r.unlock()
	if r.lender == d {
		r.lender = nil
	}
	if r.drop == nil || r.lender != nil {
		return
	}
	locks := m.locksOf(context.Background(), d.file, r)
	closed := m.closeIfIdleLocked(d.file, r, locks)
	if closed || r.mode == unix.O_RDONLY || m.Remote || m.Files.Written(d.handle) {
		return
	}
	if own, err := m.reopened(d, unix.O_RDONLY); err == nil {
		m.moveLocked(d.file, r, locks, own)
	}
}

// dropMirrors ends the kernel locks of a file that nobody uses any more. Any are left only if its table is damaged.
func (m *Manager) dropMirrors(f *file) {
	for kind := range f.mirrors {
		r := &f.mirrors[kind]
		r.mustLock()
		if r.drop != nil {
			_ = r.Kernel.Set(table.Unlock, mirror.Everything)
			m.Files.SetLockedDescriptor(f.node, -1, 0)
			r.drop()
			r.drop = nil
		}
		r.unlock()
	}
}
