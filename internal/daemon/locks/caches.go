package locks

import (
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/table"
)

// This file hands data from one holder to the next, past the kernel's caches of the mount.

// classifyFile learns from a request's range what the file's locks are likely to guard.
func (m *Manager) classifyFile(d *description, at table.Range) {
	f := d.file
	if f.isSQLite.Load() || at == table.Everything {
		return
	}
	name := func() string { return m.config.Files.Nodes.Path(f.node) }
	if dblocks.IsSQLite(at, name) {
		f.isSQLite.Store(true)
	} else {
		d.handle.MergeWrites()
	}
}

// mayGuardOtherFiles reports whether a lock on the file can stand for the cached pages of other files
// too, as that of a lock file does. SQLite opens its other files anew for each lock, or has them to itself.
func (d *description) mayGuardOtherFiles() bool {
	return !d.file.isSQLite.Load() && !d.handle.PassesThrough()
}

// writeBack precedes an unlock or a downgrade of a range. What mappings have changed must be in the
// source before the lock goes.
func (m *Manager) writeBack(d *description, at table.Range, yield func()) {
	if d.handle.PassesThrough() {
		return
	}
	// While the mount has a database to itself, only the lock that ends its use can let an outsider in.
	if use := d.file.exclusiveUse.Load(); use != nil && !at.Overlaps(use.Held) {
		return
	}
	m.sourceCalls.enter()
	defer m.sourceCalls.leave()
	d.handle.WriteBack(yield)
	if d.mayGuardOtherFiles() {
		d.handle.Cache().WriteBackOthers(yield)
	}
}

// refreshCaches shows a new holder all that the last one did, which may not have been through this
// mount. beginsDatabase says that the grant has begun the mount's use of a database.
func (m *Manager) refreshCaches(d *description, beginsDatabase bool, yield func()) {
	f := d.file
	m.sourceCalls.enter()
	defer m.sourceCalls.leave()

	// The source's own caches come first.
	exclusive := f.exclusiveUse.Load() != nil
	switch {
	case m.config.Remote && !exclusive:
		dropSourceCache(d.handle.FD(), f.location.Filesystem)
		d.handle.Node.Attrs.Invalidate()
	case f.location.Route == locate.MountTable && !m.isMirrored(f):
		// A lower rlfs mount refreshes itself when it is asked for a kernel lock, and has not been.
		_ = ioctl.Send(d.handle.FD(), ioctl.Backing, &ioctl.BackingRequest{Op: ioctl.Refresh})
	}

	d.handle.Refresh(yield)
	if beginsDatabase || d.mayGuardOtherFiles() && !exclusive {
		d.handle.Cache().RefreshOthers(yield)
	}
}

// dropSourceCache does for a source on FUSE what NFS and CephFS do themselves when they grant a lock:
// it drops what this host has cached of the file. If that fails, so does the holder's next read.
func dropSourceCache(fd int, filesystem int64) {
	if filesystem == unix.FUSE_SUPER_MAGIC {
		_ = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t))
		_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED)
	}
}
