package locks

import (
	"errors"
	"log/slog"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A database that keeps state in a shared mapping is used from one side at a time, where the mount has
// pages of its own. Package dblocks says why. The first of the mount's programs to begin a use has the
// mirror pin the byte by which newcomers enter, and the pin goes when the last has ended its use.

// errInUseOutside refuses a request, even one that would wait: the other side may stay for months.
var errInUseOutside = errors.New("the database is in use outside this mount")

const oneSideCure = "use it through this mount alone, or mount it as root on Linux 6.9 or later, with passthrough and a local source"

// useOf returns the use of a database that a lock on a range would begin, or nil.
func (m *Manager) useOf(d *description, at table.Range) *dblocks.Use {
	return dblocks.UseOf(at, dblocks.File{
		Name: func() string { return m.Files.Path(d.file.node) },
		Header: func() []byte {
			header := make([]byte, dblocks.HeaderSize)
			n, _ := unix.Pread(d.handle.FD(), header, 0)
			return header[:max(n, 0)]
		},
	})
}

// hasOwnPages reports whether a description's mappings are not those of the source. Over another rlfs mount they may be that one's.
func (d *description) hasOwnPages() bool {
	return !d.handle.PassesThrough() || d.file.place.Route != locate.NoMount
}

// beginsSharedMemory reports whether a request has to reach the kernel even with mirroring off.
// Two such mounts of one source share their locks and not their pages, and only the kernel can keep them apart.
func (c *call) beginsSharedMemory() bool {
	if c.taker.kind == table.FlockCall || c.at.Len() != 1 {
		return false
	}
	use := c.m.useOf(c.description, c.at)
	return use != nil && use.SharedMemory && c.m.kernel.Load() != kernelLacksLocks
}

// claimDatabaseLocked precedes a grant. If that begins the use of a database, it takes the database for the mount.
func (c *call) claimDatabaseLocked(r *fileMirror, locks mirrored, request table.Request) error {
	if r.use != nil || r.flock || !c.hasOwnPages() {
		return nil
	}
	use := c.m.useOf(c.description, request.Range)
	if use == nil {
		return nil
	}
	err := c.m.claimLocked(c.description, r, locks, use)
	if err == nil {
		c.claimed = use
	}
	if err != errInUseOutside {
		return err
	}
	c.m.sayOnce(c.file, proc.Command(c.taker.pid), c.taker.pid, slog.LevelWarn,
		"a program is refused as busy: "+use.What+" is in use outside this mount, whose mappings are not shared with it", oneSideCure)
	return err
}

// claimLocked pins the entry byte. It fails with errInUseOutside if the other side has come first.
func (m *Manager) claimLocked(d *description, r *fileMirror, locks mirrored, use *dblocks.Use) error {
	if r.mode == unix.O_RDONLY {
		if own, err := m.reopened(d, unix.O_RDWR); err == nil {
			m.moveLocked(d.file, r, locks, own)
		}
	}
	writable := r.mode != unix.O_RDONLY
	if !writable && use.SharedMemory {
		return errInUseOutside // nothing could keep the other side out
	}
	if writable {
		if err := r.Set(table.Write, use.Entry); err == table.ErrKernelConflict {
			return errInUseOutside
		} else if err != nil {
			return err
		}
	}
	// No newcomer can pass the entry now, so whoever is not found here cannot come later.
	outsider, err := r.Get(table.Write, use.Held)
	if outsider != nil {
		err = errInUseOutside
	}
	if err != nil {
		r.Trim(locks, use.Entry)
		return err
	}
	if writable {
		r.use = use
		r.repinLocked()
	}
	return nil
}

// announceClaim follows the grant that has claimed a database, once the caches have been refreshed.
// The log cannot tell when the kernel refuses an outsider, so it says now that it would.
func (c *call) announceClaim() {
	r := c.file.mirrorOf(false)
	r.mustLock()
	defer r.unlock()
	if r.use == nil || !r.use.SharedMemory {
		return
	}
	c.m.setExclusive(c.file, r.use)
	c.m.sayOnce(c.file, "", 0, slog.LevelInfo,
		r.use.What+" is in use through this mount, whose mappings are its own: meanwhile programs outside find the database busy", oneSideCure)
}

// setExclusive says that the mount has a file of shared memory to itself, or with nil that it has no longer.
func (m *Manager) setExclusive(f *file, use *dblocks.Use) {
	f.exclusive.Store(use)
	m.Files.SetExclusive(f.node, use != nil)
}

// leaveDatabaseLocked follows a change to the locks. If the mount's last user has left a database, it lets others in.
func (m *Manager) leaveDatabaseLocked(f *file, r *fileMirror, locks mirrored) {
	use := r.use
	if use == nil {
		return
	}
	users, err := locks.Held(use.Held)
	if err != nil {
		r.Stale = true
	}
	if err != nil || len(users) > 0 {
		return
	}
	m.setExclusive(f, nil)
	r.use = nil
	r.repinLocked()
	r.Trim(locks, use.Entry)
}

// resumeDatabaseLocked pins again what an earlier server had pinned. One of release 0.2.0 had not, and then the claim can fail.
func (m *Manager) resumeDatabaseLocked(d *description, r *fileMirror, locks mirrored) {
	if r.flock || !d.hasOwnPages() {
		return
	}
	for _, at := range dblocks.Candidates {
		users, _ := locks.Held(at)
		if len(users) == 0 {
			continue
		}
		use := m.useOf(d, at)
		if use == nil {
			continue
		}
		if err := m.claimLocked(d, r, locks, use); err != nil {
			m.Log.Error(use.What+" is in use both through this mount and outside it, which corrupts it: stop the programs on one side",
				"path", m.pathOf(d.file), "cure", oneSideCure)
		} else if use.SharedMemory {
			m.setExclusive(d.file, use)
		}
		return
	}
}
