package locks

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// An Access is a read or write that has to respect locks.
type Access struct {
	Thread int
	// Handle is the one that it goes through. For a truncate by name it is nil, and FD is a descriptor
	// of Node that is not an O_PATH one.
	Handle *handles.Handle
	Node   uint64
	FD     int
	Range  table.Range
	Type   table.Type
}

// RunAccess runs op, which carries out an access. It fails with EACCES instead if another owner's lock
// forbids that. No conflicting lock is granted until op has returned.
func (m *Manager) RunAccess(a Access, op func() unix.Errno) unix.Errno {
	if a.Range.End < a.Range.Start {
		return op() // it touches no byte
	}
	if a.Handle != nil {
		d, err := m.descriptionFor(a.Handle.ID)
		if err != nil {
			return m.errnoOf(err, nil)
		}
		return m.runAccess(a, d.file, d, a.Handle.FD(), op)
	}

	f, err := m.acquireFile(a.Node, a.FD)
	if err != nil {
		return unix.Errno(passthrough.StatusOf(err))
	}
	defer f.release()
	return m.runAccess(a, f, nil, a.FD, op)
}

// runAccess is RunAccess once the file is known. d is nil for a truncate by name.
func (m *Manager) runAccess(a Access, f *file, d *description, fd int, op func() unix.Errno) unix.Errno {
	ctx := context.Background()
	_ = m.WaitForReleases(ctx, f.node) // only ctx could make it fail
	// The table has to exist now, or a first lock could slip in during the access.
	tbl, err := f.joinTable(ctx, fd, true)
	if err != nil {
		return m.errnoOf(err, f)
	}

	accessor := f.accessorOf(d, a.Thread)
	var endAccess func()
	err = recheck.Lock(ctx, func() (err error) {
		endAccess, err = tbl.Access(ctx, a.Range, a.Type, accessor.owns)
		return err
	})
	if recheck.Blocker(err) != nil {
		m.config.Counts.Conflicts.Add(1)
		return unix.EACCES
	}
	if err != nil {
		return m.errnoOf(err, f)
	}
	defer endAccess()
	return op()
}

// An accessor is whoever reads or writes, as the ownership rules need to know it. Not every request
// carries a lock_owner, so it goes by the calling thread.
type accessor struct {
	mount       uint32
	thread      int
	description *description // or nil
	mode        ownership.Mode
	ofdOwners   []uint64 // the lock_owners with which the description has made OFD calls
	fileHasOFD  bool     // any description has
}

// accessorOf copies what owns needs, since that runs inside the table's mutex.
func (f *file) accessorOf(d *description, thread int) *accessor {
	f.mu.Lock()
	defer f.mu.Unlock()
	a := &accessor{mount: f.m.config.Mount.Dev, thread: thread, description: d, mode: f.mode, fileHasOFD: f.ofdTakers > 0}
	if d == nil {
		return a
	}
	for _, t := range d.takers {
		if t.kind == table.OFDCall {
			a.ofdOwners = append(a.ofdOwners, t.lockOwner)
		}
	}
	return a
}

// owns is a table.OwnsFunc.
func (a *accessor) owns(l table.Lock, _ uint32, abandoned bool) bool {
	sameDescription := a.description != nil && l.DescriptionID == a.description.id
	if !sameDescription && l.Mount != a.mount {
		return false
	}
	isLibrarys := l.Mount == 0
	mayBeOthersOFD := !sameDescription && a.fileHasOFD && !l.Classic
	access := ownership.Access{
		SameDescription: sameDescription,
		SameProcess:     proc.HasThread(l.PID, a.thread),
		OfDescription:   isLibrarys || slices.Contains(a.ofdOwners, l.LockOwner) || mayBeOthersOFD,
		Abandoned:       abandoned,
	}
	return access.Owns(a.mode)
}
