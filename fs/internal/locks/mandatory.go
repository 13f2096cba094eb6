package locks

import (
	"context"
	"maps"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/proc"
	"github.com/rlfs/rlfs/shm"
)

// callsOFD reports whether a thread that is blocked in fcntl made an F_OFD_*
// call. FUSE does not say, and only a tracer may look: otherwise it answers no.
func callsOFD(thread int) bool {
	fields := strings.Fields(string(proc.Read(thread, "syscall")))
	if len(fields) < 3 {
		return false
	}
	cmd, _ := strconv.ParseInt(fields[2], 0, 64)
	return cmd == unix.F_OFD_GETLK || cmd == unix.F_OFD_SETLK || cmd == unix.F_OFD_SETLKW
}

// Access runs op, which reads or writes a range, unless another owner's lock
// forbids that. fh is 0 for a truncate by name.
func (m *Manager) Access(in *fuse.InHeader, node, fh uint64, at shm.Range, typ shm.Type, op func() fuse.Status) fuse.Status {
	if at.End < at.Start {
		return op()
	}
	a := access{m: m, thread: int(in.Pid)}
	if fh != 0 {
		d, err := m.describe(fh)
		if err != nil {
			return m.status(err, nil)
		}
		a.file, a.description = d.file, d
	} else if code := m.Files.With(node, func(fd int) error {
		key, _, err := door.FileOf(fd, m.Prefix)
		if err == nil {
			m.mu.Lock()
			defer m.mu.Unlock()
			a.file = m.useFile(node, key)
		}
		return err
	}); code.Ok() {
		defer m.leaveFile(a.file)
	} else {
		return code
	}
	done, err := a.begin(at, typ)
	if door.Blocker(err) != nil {
		m.Conflicts.Add(1)
		return fuse.EACCES
	} else if err != nil {
		return m.status(err, a.file)
	}
	defer done()
	return op()
}

// An access is one read or write that has to respect locks.
type access struct {
	m           *Manager
	file        *file
	description *description // nil for a truncate by name
	thread      int
	mode        shm.Scope
	ofd         map[uint64]bool
	lineage     *lineage
}

func (a *access) begin(at shm.Range, typ shm.Type) (done func(), err error) {
	ctx := context.Background()
	_ = a.m.Settle(ctx, a.file.node)
	// The table has to exist now, or a first lock could slip in during the access.
	table, err := a.m.tableOf(ctx, a.file, true)
	if err != nil {
		return nil, err
	}
	a.file.mu.Lock()
	a.mode, a.ofd = a.file.mode, maps.Clone(a.file.ofd)
	a.file.mu.Unlock()
	for settler := (door.Settler{}); ; {
		done, err = table.Access(ctx, at, typ, a.owns)
		blocker := door.Blocker(err)
		if blocker != nil && a.lineage == nil && a.mode == modeAuto && a.sameDescription(blocker) {
			// /proc cannot be read inside the table's mutex, so this takes a second round.
			a.lineage = new(lineageOf(proc.Of(a.thread), a.m.pids.limit))
		} else if !settler.Again(ctx, blocker) {
			return done, err
		}
	}
}

func (a *access) sameDescription(l *shm.Lock) bool {
	return a.description != nil && l.Family == a.description.family
}

// owns applies the ownership rules to I/O. Not every request carries a
// lock_owner, so it goes by the calling thread.
func (a *access) owns(l shm.Lock, mark uint32, abandoned bool) bool {
	if !a.sameDescription(&l) {
		return a.mode == modeProcess && uint64(l.Mount) == a.m.Dev && proc.HasThread(l.PID, a.thread) && !a.ofd[l.Group]
	}
	// An owner without a mount is the library's, locking through this description.
	return l.Mount == 0 || a.mode == modeDescription || abandoned || a.ofd[l.Group] ||
		proc.HasThread(l.PID, a.thread) || a.lineage != nil && a.lineage.inherits(l.PID, l.Since, mark)
}
