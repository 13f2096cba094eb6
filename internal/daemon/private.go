package daemon

import (
	"log/slog"
	"path"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/sys/throttle"
)

// privateFS is for a mount that only protected commands see, while others use its source.
//
// FUSE is not told of a flock on a directory, so a program outside could get the same lock. A program
// has to open a directory to lock it, though. So for as long as one is open, the backing directory has
// a shared flock. That is on the handle's own descriptor, and ends and outlasts a server with it.
type privateFS struct {
	fuse.RawFileSystem
	files *passthrough.FS
	dir   string
	log   *slog.Logger

	lockWarnings, socketWarnings throttle.Throttle
}

// OpenDir implements fuse.RawFileSystem.
func (p *privateFS) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	status := p.RawFileSystem.OpenDir(cancel, in, out)
	if !status.Ok() {
		return status
	}
	if err := unix.Flock(p.files.Handles.Get(out.Fh).FD(), unix.LOCK_SH|unix.LOCK_NB); err != unix.EWOULDBLOCK {
		return status
	}
	// To refuse the open would stop a mere listing too.
	if p.lockWarnings.Allow(time.Minute) {
		p.log.Warn("an unprotected program has locked a directory that a protected one has opened, and would not keep that from locking it too",
			"path", path.Join(p.dir, p.files.Nodes.Path(in.NodeId)), "cure", "protect both")
	}
	return status
}

// Mknod implements fuse.RawFileSystem. The kernel finds a socket by its inode, which is another on
// the mount (unix_find_socket_byinode in net/unix/af_unix.c).
func (p *privateFS) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	status := p.RawFileSystem.Mknod(cancel, in, name, out)
	if status.Ok() && in.Mode&unix.S_IFMT == unix.S_IFSOCK && p.socketWarnings.Allow(time.Second) {
		p.log.Warn("a protected program has bound a Unix socket, to which unprotected programs cannot connect",
			"path", path.Join(p.dir, p.files.Nodes.Path(in.NodeId), name), "cure", "bind it outside the protected directory")
	}
	return status
}
