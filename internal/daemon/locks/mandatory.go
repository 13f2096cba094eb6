package locks

import (
	"cmp"
	"context"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks/ownership"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// Access runs op, which reads or writes a range, unless another owner's lock
// forbids that. fh is 0 for a truncate by name.
func (m *Manager) Access(in *fuse.InHeader, node, fh uint64, at table.Range, typ table.Type, op func() fuse.Status) (code fuse.Status) {
	if at.End < at.Start {
		return op()
	}
	a := access{m: m, thread: int(in.Pid), at: at, typ: typ}
	if fh != 0 {
		d, err := m.describe(fh)
		if err != nil {
			return m.status(err, nil)
		}
		a.file = d.file
		a.description = d
		return a.run(d.handle.FD(), op)
	}
	failure := m.Files.With(in, func(path int) error {
		// A descriptor with O_PATH cannot tell which table the file has.
		fd, err := unix.Open(proc.FDPath(path), unix.O_WRONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		if a.file, err = m.useFile(node, fd); err == nil {
			defer m.leaveFile(a.file)
			code = a.run(fd, op)
		}
		return err
	})
	return cmp.Or(failure, code)
}

// An access is one read or write that has to respect locks.
type access struct {
	m           *Manager
	file        *file
	description *description // nil for a truncate by name
	thread      int
	at          table.Range
	typ         table.Type
}

func (a *access) run(fd int, op func() fuse.Status) fuse.Status {
	ctx := context.Background()
	_ = a.m.Settle(ctx, a.file.node)
	// The table has to exist now, or a first lock could slip in during the access.
	tbl, err := a.m.tableOf(ctx, a.file, fd, table.OpenFile)
	var done func()
	if err == nil {
		owns := a.owner()
		err = recheck.Lock(ctx, func() (err error) {
			done, err = tbl.Table().Access(ctx, a.at, a.typ, owns)
			return err
		})
	}
	if recheck.Blocker(err) != nil {
		a.m.Conflicts.Add(1)
		return fuse.EACCES
	}
	if err != nil {
		return a.m.status(err, a.file)
	}
	defer done()
	return op()
}

// owner applies the ownership rules to I/O. Not every request carries a lock_owner, so it goes by the calling thread.
func (a *access) owner() func(l table.Lock, _ uint32, abandoned bool) bool {
	var ofd []uint64 // the lock_owners of the description that stand for itself
	a.file.mu.Lock()
	defer a.file.mu.Unlock()
	mode := a.file.mode
	d := a.description
	for i := 0; d != nil && i < len(d.takers); i++ {
		if t := d.takers[i]; t.kind == table.OFDCall {
			ofd = append(ofd, t.lockOwner)
		}
	}
	anyOFD := a.file.ofd > 0
	return func(l table.Lock, _ uint32, abandoned bool) bool {
		same := d != nil && l.DescriptionID == d.family
		return (same || l.Mount == a.m.Mount.Dev) && ownership.Access{
			SameDescription: same, SameProcess: proc.HasThread(l.PID, a.thread), Abandoned: abandoned,
			OfDescription: l.Mount == 0 || slices.Contains(ofd, l.LockOwner) || !same && anyOFD && !l.Classic,
		}.Owns(mode)
	}
}
