package locks

import (
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/table"
)

// This file hands data from one holder to the next, past the kernel's caches of the mount.

// noteKind learns from a request what the file's locks are likely to guard.
func (m *Manager) noteKind(d *description, at table.Range) {
	f := d.file
	if f.sqlite.Load() || at == mirror.Everything {
		return
	}
	if dblocks.IsSQLite(at, func() string { return m.Files.Path(f.node) }) {
		f.sqlite.Store(true)
	} else {
		m.Files.MergeWrites(d.handle)
	}
}

// mayGuardOthers reports whether a lock on the file can stand for other files too, as that of a
// lock file does. SQLite opens its other files anew for each lock, or has them to itself.
func (d *description) mayGuardOthers() bool {
	return !d.file.sqlite.Load() && !d.handle.PassesThrough()
}

// writeBack precedes an unlock or a downgrade of a range. What mappings have changed must be in the source before the lock goes.
func (m *Manager) writeBack(d *description, at table.Range, yield func()) {
	if d.handle.PassesThrough() {
		return
	}
	if use := d.file.exclusive.Load(); use != nil && (at.End < use.Held.Start || at.Start > use.Held.End) {
		return // nobody outside can be the next holder
	}
	m.source.enter()
	defer m.source.leave()
	m.Files.WriteBack(d.handle, yield)
	if d.mayGuardOthers() {
		m.Files.WriteBackOthers(d.handle, yield)
	}
}

// refresh shows a new holder all that the last one did, which may not have been through this mount.
// entering says that the grant has begun the use of a database.
func (m *Manager) refresh(d *description, entering bool, yield func()) {
	f := d.file
	m.source.enter()
	defer m.source.leave()
	exclusive := f.exclusive.Load() != nil
	if m.Remote && !exclusive {
		refreshBacking(d.handle.FD(), f.place.Filesystem)
		m.Files.Doubt(d.handle)
	} else if f.place.Route == locate.MountTable && !m.mirrors(f) {
		_ = ioctl.Send(d.handle.FD(), ioctl.Backing, &ioctl.BackingRequest{Op: ioctl.Refresh})
	}
	m.Files.Refresh(d.handle, yield)
	if entering || d.mayGuardOthers() && !exclusive {
		m.Files.RefreshOthers(d.handle, yield)
	}
}

// refreshBacking does for a backing FUSE filesystem what NFS and CephFS do themselves
// when they grant a lock: it drops what this host has cached of the file.
func refreshBacking(fd int, filesystem int64) {
	if filesystem == unix.FUSE_SUPER_MAGIC {
		_ = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t))
		_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED)
	}
}
