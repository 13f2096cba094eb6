package locks

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/table"
)

// A mirrorFD is the descriptor on which a fileMirror holds its kernel locks.
//
// It is normally that of the first handle to lock the file, so that a lock opens nothing. The mirror
// changes to another if that one's access mode is too weak for a later lock, or if it would keep the
// file open for writing after every writer has gone.
type mirrorFD struct {
	ref  *source.FD // nil if there is none
	mode int        // its access mode
	// owner is the description whose handle has the descriptor too, or nil.
	owner        *description
	registration handles.Registration
}

func (fd mirrorFD) isOpen() bool { return fd.ref != nil }

// number returns -1 if there is none.
func (fd mirrorFD) number() int {
	if fd.ref == nil {
		return -1
	}
	return fd.ref.Num
}

// canTake reports whether fcntl allows a lock of that type on the descriptor.
func (fd mirrorFD) canTake(typ table.Type) bool {
	if typ == table.Write {
		return fd.mode != unix.O_RDONLY
	}
	return fd.mode != unix.O_WRONLY
}

// reopen returns a new description of d's file.
func reopen(d *description, mode int) (mirrorFD, error) {
	fd, err := d.handle.Reopen(mode)
	if err != nil {
		return mirrorFD{}, err
	}
	return mirrorFD{ref: source.NewFD(fd), mode: mode}, nil
}

// reopenWidely opens d's file for reading and writing, or else as d has it.
func reopenWidely(d *description) (mirrorFD, error) {
	fd, err := reopen(d, unix.O_RDWR)
	if err != nil {
		return reopen(d, d.handle.Mode())
	}
	return fd, nil
}

func (fm *fileMirror) kernelOn(fd, mode int) mirror.Kernel {
	return mirror.Kernel{FD: fd, Flock: fm.space == flockSpace, WriteOnly: mode == unix.O_WRONLY, Source: fm.file.source}
}

// ensureFDLocked gives the mirror a registered descriptor that can take a lock of that type for a description.
func (fm *fileMirror) ensureFDLocked(d *description, locks tableLocks, typ table.Type) error {
	// A flock needs no access mode.
	if fm.fd.isOpen() && (fm.space == flockSpace || fm.fd.canTake(typ)) {
		return fm.register(&fm.fd)
	}
	return fm.swapFDLocked(locks, fm.chooseFD(d))
}

// register makes a descriptor's locks outlast the daemon, if they do not yet.
func (fm *fileMirror) register(fd *mirrorFD) (err error) {
	if fd.registration == 0 {
		fd.registration, err = fm.m.config.Files.Handles.Register(fd.number())
	}
	return err
}

// releaseFD gives up a descriptor, which may be none.
func (fm *fileMirror) releaseFD(fd mirrorFD) {
	fm.m.config.Files.Handles.Unregister(fd.registration)
	fd.ref.Release()
}

// chooseFD returns a descriptor that can hold a description's locks, and other takers' if that is to be had.
func (fm *fileMirror) chooseFD(d *description) mirrorFD {
	// A write-only description could not hold other takers' read locks.
	needsOwn := d.handle.Mode() == unix.O_WRONLY
	if fm.space == flockSpace {
		// On a network filesystem, flock and fcntl on one description would be one lock, and flock
		// needs the access modes that fcntl does.
		needsOwn = fm.m.config.Remote
	}
	if needsOwn {
		if fd, err := reopenWidely(d); err == nil {
			return fd
		}
	}
	return mirrorFD{ref: d.handle.RetainFD(), mode: d.handle.Mode(), owner: d}
}

// swapFDLocked moves the mirror to another descriptor, which it takes over. The locks must be held
// throughout, and only read locks can be held on two descriptions at once. So if there is a write
// lock, the mirror stays where it is and the new descriptor is released.
func (fm *fileMirror) swapFDLocked(locks tableLocks, next mirrorFD) error {
	if err := fm.register(&next); err != nil {
		fm.releaseFD(next)
		return err
	}
	kernel := fm.kernelOn(next.number(), next.mode)
	if !fm.fd.isOpen() {
		fm.union = mirror.Union{Kernel: kernel}
		fm.setFDLocked(next)
		return nil
	}
	moved := fm.union.Move(locks, kernel)
	if !moved {
		fm.releaseFD(next)
		return nil
	}
	fm.setFDLocked(next)
	return nil
}

// setFDLocked replaces the descriptor, by none if next is zero. The old one is released only when
// nothing refers to it any more.
func (fm *fileMirror) setFDLocked(next mirrorFD) {
	fm.file.recordMirrorFD(fm.space, next)
	if fm.space == rangeSpace {
		fm.m.config.Files.Handles.SetLockFD(fm.file.node, next.number(), next.mode)
	}
	fm.releaseFD(fm.fd)
	fm.fd = next
}

// closeFDIfIdleLocked releases the descriptor if no open file has it and it holds nothing. It reports whether it did.
func (fm *fileMirror) closeFDIfIdleLocked(locks tableLocks) (closed bool) {
	if fm.fd.owner != nil || fm.union.HasQueued() || fm.union.HasPins() {
		return false
	}
	if locks.view.Holds(locks.flock) {
		return false
	}
	_ = fm.union.Set(table.Unlock, table.Everything) // closing it releases whatever this does not
	fm.setFDLocked(mirrorFD{})
	return true
}

// afterRelease follows the release of a description. If the mirror is then alone with its descriptor,
// it closes that, or else changes to a read-only one: a file that is open for writing cannot be run.
func (fm *fileMirror) afterRelease(d *description) {
	fm.mu.lock()
	defer fm.mu.unlock()
	if fm.fd.owner == d {
		fm.fd.owner = nil
	}
	if !fm.fd.isOpen() || fm.fd.owner != nil {
		return
	}
	locks := fm.locks(context.Background())
	closed := fm.closeFDIfIdleLocked(locks)
	if closed || fm.fd.mode == unix.O_RDONLY || fm.m.config.Remote {
		return
	}
	if fm.m.config.Files.Handles.HasWriter(fm.file.node, d.handle) {
		return
	}
	if readOnly, err := reopen(d, unix.O_RDONLY); err == nil {
		_ = fm.swapFDLocked(locks, readOnly) // the locks stay where they are
	}
}

// close ends the kernel locks of a file that nobody uses any more. Any are left only if its table is damaged.
func (fm *fileMirror) close() {
	fm.mu.lock()
	defer fm.mu.unlock()
	if !fm.fd.isOpen() {
		return
	}
	_ = fm.union.Kernel.Set(table.Unlock, table.Everything) // closing it releases whatever this does not
	fm.m.config.Files.Handles.SetLockFD(fm.file.node, -1, 0)
	fm.releaseFD(fm.fd)
	fm.fd = mirrorFD{}
}
