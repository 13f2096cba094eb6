package locks

import (
	"cmp"
	"context"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks/ownership"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// An Access is a read or write that has to respect locks.
type Access struct {
	Header *fuse.InHeader
	// Handle is the one that it goes through, or nil for a truncate of the request's node by name.
	Handle *handles.Handle
	Range  table.Range
	Type   table.Type
}

// RunAccess runs op, which carries out an access. It fails with EACCES instead if another owner's lock
// forbids that. No conflicting lock is granted until op has returned.
func (m *Manager) RunAccess(a Access, op func() fuse.Status) (status fuse.Status) {
	if a.Range.End < a.Range.Start {
		return op() // it touches no byte
	}
	if a.Handle != nil {
		d, err := m.descriptionFor(a.Handle.ID)
		if err != nil {
			return m.statusOf(err, nil)
		}
		return m.runAccess(a, d.file, d, a.Handle.FD(), op)
	}

	failure := m.config.Files.WithFD(a.Header, func(pathFD int) error {
		// An O_PATH descriptor cannot tell which table the file has.
		fd, err := unix.Open(proc.FDPath(pathFD), unix.O_WRONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		f, err := m.acquireFile(a.Header.NodeId, fd)
		if err != nil {
			return err
		}
		defer m.releaseFile(f)
		status = m.runAccess(a, f, nil, fd, op)
		return nil
	})
	return cmp.Or(failure, status)
}

// runAccess is RunAccess once the file is known. d is nil for a truncate by name.
func (m *Manager) runAccess(a Access, f *file, d *description, fd int, op func() fuse.Status) fuse.Status {
	ctx := context.Background()
	_ = m.WaitForReleases(ctx, f.node) // only ctx could make it fail
	// The table has to exist now, or a first lock could slip in during the access.
	tbl, err := m.tableOf(ctx, f, fd, true)
	if err != nil {
		return m.statusOf(err, f)
	}

	accessor := m.accessorOf(f, d, int(a.Header.Pid))
	var endAccess func()
	err = recheck.Lock(ctx, func() (err error) {
		endAccess, err = tbl.Access(ctx, a.Range, a.Type, accessor.owns)
		return err
	})
	if recheck.Blocker(err) != nil {
		m.config.Counts.Conflicts.Add(1)
		return fuse.EACCES
	}
	if err != nil {
		return m.statusOf(err, f)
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
func (m *Manager) accessorOf(f *file, d *description, thread int) *accessor {
	f.mu.Lock()
	defer f.mu.Unlock()
	a := &accessor{mount: m.config.Mount.Dev, thread: thread, description: d, mode: f.mode, fileHasOFD: f.ofdTakers > 0}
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
