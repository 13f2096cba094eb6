package locks

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/shortage"
	"github.com/rlfs/rlfs/internal/table"
)

// TakeFD takes over a descriptor that a snapshot names. It reports false if there is no such
// descriptor, or something else has taken it.
type TakeFD func(fd int) bool

// Restore fills a new Manager from snapshots and from the tables that they name. The handles must
// exist, and no request may be under way. It fails only in a shortage, and then closes nothing, so
// that it can be tried again.
func (m *Manager) Restore(files []FileSnapshot, backings []BackingSnapshot, take TakeFD) error {
	for i := range files {
		if err := m.restoreFile(&files[i], take); err != nil {
			return err
		}
	}
	for _, s := range backings {
		if err := m.restoreBackingLocks(s, take); err != nil {
			return err
		}
	}
	return nil
}

// RestoreConnections follows a Restore that has succeeded.
func (m *Manager) RestoreConnections(connections []Connection) {
	for _, c := range connections {
		m.addConnection(c)
	}
}

func (m *Manager) restoreFile(s *FileSnapshot, take TakeFD) error {
	location := s.Location
	location.Private = unix.Geteuid() == 0
	f := m.newFile(s.Node, location)
	f.mode = s.Mode
	f.snapshot = *s
	if s.Guard != nil {
		f.sqlite.page.Store(int64(s.Guard.Page))
		f.sqlite.doubts = s.Guard.Doubts
		f.sqlite.foreign = s.Guard.Foreign
		f.sqlite.unguarded = s.Guard.Unguarded
	}
	if err := f.restoreMarker(); err != nil {
		return err
	}
	m.open.retainOrAdd(s.Node, f)

	// Which handles have been used for locking is not recorded, so each gets a description.
	open := m.config.Files.Handles.OfNode(s.Node)
	for _, h := range open {
		_, _ = m.descriptionFor(h.ID) // one that fails has never locked, and fails again if it tries
	}
	if err := f.restoreMirrorFDs(open, take); err != nil {
		return err
	}
	f.handover.Resume(s.Guard != nil)
	take(s.Session.FD)
	tbl, err := table.ResumeFile(location.File, s.Session)
	if shortage.Is(err) {
		return err
	}
	defer f.release()
	if err == nil {
		err = f.restoreTakers(tbl)
	}
	if err != nil {
		f.restoreError = err
		m.config.Log.Error("a file's locks could not be taken up: it refuses new ones until it has been closed", "path", f.Path(), "error", err.Error())
		return nil
	}
	f.reportRestoredUses()
	f.repairMirrors()
	return nil
}

// restoreMirrorFDs finds the descriptors of a file's mirrors. Each may be a handle's, the mirror's
// own, or that of a handle which both mirrors have outlasted.
func (f *file) restoreMirrorFDs(open []*handles.Handle, take TakeFD) error {
	for space, s := range f.snapshot.Mirrors {
		fd := mirrorFD{mode: s.Mode}
		at := slices.IndexFunc(open, func(h *handles.Handle) bool { return h.FD() == s.FD })
		other := f.mirrors[rangeSpace].fd
		switch {
		case at >= 0:
			fd.ref = open[at].RetainFD()
			fd.owner = f.m.open.description(open[at].ID)
		case other.isOpen() && other.number() == s.FD:
			fd.ref = other.ref.Retain()
		default:
			taken := take(s.FD)
			if !taken {
				continue
			}
			fd.ref = source.NewFD(s.FD)
		}

		fm := &f.mirrors[space]
		if err := fm.register(&fd); err != nil {
			return err
		}
		fm.fd = fd
		fm.union.Kernel = fm.kernelOn(s.FD, s.Mode)
		if fm.space == rangeSpace {
			f.m.config.Files.Handles.SetLockFD(f.node, s.FD, s.Mode)
		}
	}
	return nil
}

// restoreTakers makes a table the file's, with a taker for each of the mount's owners in it.
func (f *file) restoreTakers(tbl *table.Table) error {
	owners, err := tbl.ForMount(f.m.config.Mount).ResumeTakers()
	if err != nil {
		tbl.Close()
		return err
	}
	f.table.Store(tbl)
	for _, was := range owners {
		f.m.restoreTaker(was)
	}
	return nil
}

func (m *Manager) restoreTaker(was *table.ResumedTaker) {
	d := m.descriptionOfLock(was.DescriptionID)
	if d == nil { // its release was finishing in the background
		was.Owner.Close()
		return
	}
	t := &taker{owner: was.Owner, description: d, caller: caller{was.Call, was.UID}, lockOwner: was.LockOwner, pid: was.PID, asked: new(table.Everything)}

	f := d.file
	f.mu.Lock()
	d.addTakerLocked(t)
	if t.IsFlock() && was.Holds == table.Read {
		d.hasSharedFlock = true
	}
	switch {
	case was.TakerClosed && t.isClassic():
		f.advanceLocked(t, orphaned)
	case was.TakerClosed:
		f.advanceLocked(t, retired)
	}
	f.mu.Unlock()

	if was.Closing {
		m.closing.add(t)
	}
}

// repairMirrors makes the kernel's locks match the table's, since the snapshot may be from the middle
// of a request. If a stopped process may have the table, that finishes in the background.
func (f *file) repairMirrors() {
	descriptions := f.descriptions()
	if len(descriptions) == 0 {
		return // release ends the kernel's locks
	}
	d := descriptions[0]
	for space := range f.mirrors {
		fm := &f.mirrors[space]
		if !fm.fd.isOpen() {
			continue
		}
		// The mutex is taken here and released by repair, so that no request can come before it.
		fm.mu.lock()
		fd := d.handle.RetainFD()
		repair := func() {
			fm.repairLocked(d)
			fm.mu.unlock()
			fd.Release()
		}
		if f.table.Load().MutexIsHeld() {
			go repair()
		} else {
			repair()
		}
	}
}

func (fm *fileMirror) repairLocked(d *description) {
	locks := fm.locks(context.Background())
	fm.reserveIfInUseLocked(d, locks)
	fm.pins.ResumeWithholding()
	fm.union.Resume(locks)
	fm.afterChangeLocked(locks)
}

func (m *Manager) restoreBackingLocks(s BackingSnapshot, take TakeFD) error {
	d, err := m.descriptionFor(s.Handle)
	if err != nil {
		return nil // the descriptors stay untaken, and their locks end when they are closed
	}
	d.backing.mu.Lock()
	defer d.backing.mu.Unlock()
	for space, fd := range s.FDs {
		if taken := take(fd); !taken {
			continue
		}
		d.setBackingFDLocked(lockSpace(space), fd)
		if err := d.registerBackingLocked(lockSpace(space)); err != nil {
			return err
		}
		d.file.handover.Resume(false)
	}
	return nil
}
