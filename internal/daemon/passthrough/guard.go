package passthrough

import (
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// The kernel checks a request against names and attributes that may be a second
// old, and the daemon may be root. So each node remembers what the kernel was
// told. If an outsider has changed that, the request runs with its caller's own
// rights, for the backing filesystem to judge.
//
// ESTALE, at which the kernel walks a path again, is kept for the two cases that the
// daemon cannot judge: see retry.go.

const accessACL = "system.posix_acl_access"

type rights struct {
	mode     uint16
	uid, gid uint32
}

func rightsOf(st *unix.Statx_t) rights { return rights{st.Mode, st.Uid, st.Gid} }

// told is what the kernel last heard of a node.
type told struct {
	rights
	version
	acl        uint64 // a hash, or 0 if it has not asked
	aclChecked int64  // the ctime at which the hash was last found right
	// doubtful is the uptime until which a request may have been checked against something older.
	doubtful time.Duration
}

// retell needs mu. It reports whether the file's rights have changed.
func (fs *FS) retell(n *node, st *unix.Statx_t) (changed bool) {
	changed = n.told.rights != rightsOf(st)
	if changed {
		n.told.doubtful = uptime() + cacheFor
	}
	if changed || n.birth != nanos(st.Btime) {
		fs.touch(n)
	}
	n.sized = min(n.sized, st.Size)
	// overlayfs changes the birth time when it copies the file up.
	n.told.rights = rightsOf(st)
	n.told.version = versionOf(st)
	n.birth = nanos(st.Btime)
	return changed
}

// tellACL reports whether the file's ACL has changed.
func (fs *FS) tellACL(n *node, acl []byte, ctime int64) (changed bool) {
	sum := sha256.Sum256(acl)
	hash := binary.NativeEndian.Uint64(sum[:]) | 1
	fs.mu.Lock()
	defer fs.mu.Unlock()
	changed = n.told.acl != 0 && n.told.acl != hash
	if changed {
		n.told.doubtful = uptime() + cacheFor
	}
	if n.told.acl != hash {
		fs.touch(n)
	}
	n.told.acl = hash
	n.told.aclChecked = ctime
	return changed
}

// changedItself notes a change of rights that came through the mount, which the kernel knows of.
func (fs *FS) changedItself(n *node, st *unix.Statx_t) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n.told.rights = rightsOf(st)
	n.told.acl = 0
	fs.touch(n)
}

// A doubt is how far the kernel's check of a request can be trusted.
type doubt uint8

const (
	trusted  doubt = iota
	recent         // a file's rights changed so lately that the check may have come before
	outdated       // the kernel has not heard of the change
	misled         // a name on the way leads elsewhere now
	barred         // the caller may no longer search a directory on the way
)

// doubtOf compares a file with what the kernel was told, and makes the kernel ask again if they differ.
func (fs *FS) doubtOf(n *node, fd int) doubt {
	if fs.config.Remote && fs.plainlyTrusted(n, fd) {
		return trusted
	}
	st, err := statFD(fd)
	if err != nil {
		return trusted // the operation itself will fail
	}
	fs.mu.Lock()
	was := n.told
	changed := false
	if was.rights != rightsOf(&st) {
		changed = fs.retell(n, &st)
	}
	fs.mu.Unlock()
	if now := versionOf(&st); was.acl != 0 && (was.aclChecked != now.ctime || now.fresh()) {
		acl := make([]byte, 4096)
		size, _ := unix.Getxattr(proc.FDPath(fd), accessACL, acl)
		changed = fs.tellACL(n, acl[:max(size, 0)], now.ctime) || changed
	}
	switch {
	case changed:
		fs.config.Kernel.DropAttributes(n.id)
		return outdated
	case was.doubtful > uptime():
		return recent
	}
	return trusted
}

// plainlyTrusted is the usual case of doubtOf. It leaves out the times, for which
// a network filesystem asks its server again after each change to the file.
func (fs *FS) plainlyTrusted(n *node, fd int) bool {
	var st unix.Statx_t
	err := unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_TYPE|unix.STATX_MODE|unix.STATX_UID|unix.STATX_GID, &st)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return err == nil && n.told.rights == rightsOf(&st) && n.told.acl == 0 && n.told.doubtful <= uptime()
}

// doubtOfPath is doubtOf, and also checks the way to the node by its latest name.
func (fs *FS) doubtOfPath(in *fuse.InHeader, n *node, fd int) doubt {
	d := fs.doubtOf(n, fd)
	for links, depth := fs.linksOf(n), 0; len(links) > 0 && links[0].fate == leads && depth < maxDepth; links, depth = fs.linksOf(n), depth+1 {
		l := links[0]
		dir, err := fs.find(l.parent, 0)
		if err != nil {
			break
		}
		if fs.lost(n, l, dir.fd) {
			d = max(d, misled)
		}
		if fs.doubtOf(l.parent, dir.fd) == outdated && !fs.maySearch(in, dir.fd) {
			d = barred
		}
		dir.drop()
		n = l.parent
	}
	return d
}

// maySearch reports whether the caller's own rights let it through a directory.
func (fs *FS) maySearch(in *fuse.InHeader, dir int) bool {
	return fs.asCaller(in, func() error { return unix.Faccessat2(dir, "", unix.X_OK, unix.AT_EMPTY_PATH|unix.AT_EACCESS) }) == nil
}

// lost reports whether a name has stopped leading to the node, and notes that.
func (fs *FS) lost(n *node, l link, dir int) bool {
	var st unix.Statx_t
	err := orAsOwner(dir, func() error {
		return unix.Statx(dir, l.name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT, unix.STATX_INO, &st)
	})
	if err == nil && inodeOf(&st) == n.inode || err != nil && err != unix.ENOENT {
		return false
	}
	fs.unlink(n, l, strayed)
	return true
}

// guard runs an operation that the kernel has allowed: with the usual rights, which may be nil, unless that is in doubt.
func (fs *FS) guard(in *fuse.InHeader, d doubt, usual *creds.Rights, op func() error) error {
	again := fs.retries.end(in.Pid)
	switch {
	case d == trusted && !fs.judgesByIDs() || selfclient.Is(in.Pid):
		return usual.Do(op)
	case d >= misled && !again:
		return fs.retries.begin(in.Pid)
	case !fs.privileged && int(in.Uid) == unix.Geteuid():
		return op()
	}
	if caller := creds.Of(&in.Caller); fs.privileged && caller.Seen {
		err := caller.Do(op)
		if caller.Known || err != unix.EACCES && err != unix.EPERM {
			return err
		}
		// The caller may have a capability in its own user namespace, which only the kernel can weigh.
	}
	if d == trusted || again && d == recent {
		return usual.Do(op)
	}
	return fs.retries.begin(in.Pid)
}

// judgesByIDs reports whether the source goes by a request's user and groups alone. NFS and FUSE carry no
// capabilities, and a server may take root for nobody. There every request runs with its caller's own rights.
func (fs *FS) judgesByIDs() bool { return fs.privileged && backing.Remote(fs.kind) }

// orAsOwner runs a step that the daemon takes for itself, on a file or in a directory. If the source refuses root, as
// NFS does by default, it tries again as that one's owner. Within another user's rights a refusal stands.
func orAsOwner(fd int, step func() error) error {
	err := step()
	if err != unix.EACCES || unix.Geteuid() != 0 || creds.Switched() {
		return err
	}
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil || !creds.Mapped(st.Uid, st.Gid) {
		return err
	}
	return (&creds.Rights{UID: st.Uid, GID: st.Gid}).Do(step)
}

// as returns the rights of a user who is held to quotas and reserved blocks, but
// not checked a second time: a request does not carry its caller's other groups.
// For the daemon's own user it returns nil.
func (fs *FS) as(uid, gid uint32) *creds.Rights {
	if !fs.privileged || uid == 0 && int(gid) == ownGID || !creds.Mapped(uid, gid) {
		return nil
	}
	if uid == 0 {
		return &creds.Rights{GID: gid, Caps: creds.All}
	}
	return &creds.Rights{UID: uid, GID: gid, Caps: creds.All.Without(unix.CAP_SYS_RESOURCE)}
}

var ownGID = unix.Getegid()

func (fs *FS) toldRights(n *node) rights {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return n.told.rights
}

// asOwner returns the rights for what only a file's owner may do. They fail if
// the owner is no longer the one that the kernel checked, however late that changed.
func (fs *FS) asOwner(n *node) *creds.Rights {
	r := fs.as(fs.toldRights(n).uid, uint32(ownGID))
	if r != nil {
		r.Caps = r.Caps.Without(unix.CAP_FOWNER, unix.CAP_CHOWN)
	}
	return r
}

// asWriter returns the rights with which data is written. They go by the file,
// since passthrough has one set for all writers: only a file that none but root may write is exempt from limits.
func (fs *FS) asWriter(n *node) *creds.Rights {
	const nobody = 65534
	r := fs.toldRights(n)
	if r.uid == 0 && r.mode&0o022 != 0 {
		r.uid = nobody
	}
	return fs.as(r.uid, uint32(ownGID))
}

// asCaller runs what the kernel does not check with the caller's own rights, or refuses it.
func (fs *FS) asCaller(in *fuse.InHeader, op func() error) error {
	if caller := creds.Of(&in.Caller); fs.privileged && caller.Seen {
		return caller.Do(op)
	}
	if !fs.privileged && int(in.Uid) == unix.Geteuid() {
		return op()
	}
	return unix.EPERM
}
