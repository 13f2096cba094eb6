package locks

import (
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/table"
)

// This file hands data from one holder to the next, past the kernel's caches of the mount.

// classifyGrant learns from a lock that has been granted which mapped pages an outsider may share.
func (m *Manager) classifyGrant(d *description, lock table.Request) {
	f := d.file
	if !f.isDatabase.Load() {
		name := func() string { return m.config.Files.Nodes.Path(f.node) }
		f.isDatabase.Store(dblocks.IsSQLite(lock.Range, name) || dblocks.IsLMDBUser(lock.Range, name))
	}
	// These databases keep their mapped files to one side of the mount; see databases.go.
	isDatabase := f.isDatabase.Load()
	if !isDatabase {
		m.config.Files.Cache.ExpectNeighbours()
	}
	d.handle.Cache().SetSoleWriter(isDatabase || lock.Type == table.Write && lock.Range == table.Everything)
}

// endSoleWriter precedes the end of any of a file's locks. It reports whether the file's pages have to be dropped for that.
func (d *description) endSoleWriter() (mustDrop bool) {
	return !d.file.isDatabase.Load() && d.handle.Cache().SetSoleWriter(false)
}

// writeBack precedes an unlock or a downgrade of a range. What mappings have changed must be in the
// source before the lock goes.
func (m *Manager) writeBack(d *description, at table.Range, yield func()) {
	// While the mount has a database to itself, only the lock that ends its use can let an outsider in.
	if use := d.file.exclusiveUse.Load(); use != nil && !at.Overlaps(use.Held) {
		return
	}
	m.sourceCalls.enter()
	defer m.sourceCalls.leave()
	if !d.handle.PassesThrough() {
		d.endSoleWriter()
		d.handle.WriteBack(yield)
	}
	d.handle.Cache().WriteBackOthers(yield)
}

// writeBackAtClose is writeBack for a close, which may end the description's locks. The kernel has
// written back the closed file itself (fuse_flush in fs/fuse/file.c).
func (m *Manager) writeBackAtClose(d *description) {
	if d.file.exclusiveUse.Load() != nil {
		return // such a database closes its other files first
	}
	yield := m.config.Files.Cache.Yield
	m.sourceCalls.enter()
	defer m.sourceCalls.leave()
	if mustDrop := d.endSoleWriter(); mustDrop && d.handle.Cache().HasOtherMappers() {
		d.handle.WriteBack(yield)
	}
	d.handle.Cache().WriteBackOthers(yield)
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
	// No outsider can have had a lock on a file that the mount has to itself.
	if beginsDatabase || !exclusive {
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
