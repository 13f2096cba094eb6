// Package perm decides with whose rights a request runs.
//
// The kernel checks permissions itself (default_permissions), but against names and attributes that
// may be a second old, and the daemon may be root. So before a request that needs a permission, a
// [Checker] compares the files involved with what the kernel was told. If nothing has changed, the
// kernel's check stands. Otherwise the request runs with its caller's own credentials, and the
// backing filesystem judges it.
//
// Invariant: no request succeeds that the file's present owner, mode, ACL or flags would refuse.
//
// ESTALE, at which the kernel walks the path again, is the answer only where neither can judge.
// retries.go says why. The package's only mutex is that of [Retries], which nests with no other.
package perm

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// AccessACL and DefaultACL are the extended attributes that hold POSIX ACLs.
const (
	AccessACL  = "system.posix_acl_access"
	DefaultACL = "system.posix_acl_default"
)

// Kernel is what this package asks of the kernel.
type Kernel interface {
	// DropAttributes makes the kernel forget a node's attributes and ACL.
	DropAttributes(node uint64)
}

// Checker judges the requests of one mount.
type Checker struct {
	Source *source.Source
	Nodes  *inodes.Table
	Kernel Kernel
	// Remote says that other hosts share the source, so that to read a file's times is dear.
	Remote bool

	Retries Retries
}

// Staleness says how far the kernel's check of a request can be trusted. A greater value is worse,
// so max combines those of several files.
type Staleness uint8

// The degrees of staleness.
const (
	// Current says that the kernel has checked against the file as it is.
	Current Staleness = iota
	// RecentlyChanged says that the rights changed so lately that the check may have come before.
	RecentlyChanged
	// Outdated says that the kernel had not heard of a change of rights.
	Outdated
	// PathChanged says that a name on the way to the file leads elsewhere now.
	PathChanged
	// PathDenied says that the caller may no longer search a directory on the way.
	PathDenied
)

// Check compares a file's rights with those that the kernel has. If they differ, it makes the
// kernel ask again.
func (c *Checker) Check(n *inodes.Node, fd int) Staleness {
	if c.Remote && isPlainlyCurrent(n, fd) {
		return Current
	}
	st, err := source.Stat(fd)
	if err != nil {
		return Current // the operation itself will fail
	}
	comparison := n.Attrs.CompareRights(&st)
	aclChanged := false
	if comparison.CheckACL {
		acl := make([]byte, 4096)
		size, _ := unix.Getxattr(proc.FDPath(fd), AccessACL, acl) // a failure counts as no ACL
		aclChanged = n.Attrs.RecordACL(acl[:max(size, 0)], source.Nanos(st.Ctime))
	}

	switch {
	case comparison.Changed || aclChanged:
		c.Kernel.DropAttributes(n.ID)
		return Outdated
	case comparison.MayBeStale:
		return RecentlyChanged
	}
	return Current
}

// isPlainlyCurrent is the usual case of Check. It does not ask for the file's times, for which a
// network filesystem goes to its server again after each change to the file.
func isPlainlyCurrent(n *inodes.Node, fd int) bool {
	var st unix.Statx_t
	err := unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_TYPE|unix.STATX_MODE|unix.STATX_UID|unix.STATX_GID, &st)
	known := n.Attrs.State()
	return err == nil && known.Rights == attrs.RightsOf(&st) && known.ACL == 0 && !known.MayBeStale()
}

// CheckPath is Check, and also checks each directory and name on the way to the node by its latest name.
func (c *Checker) CheckPath(in *fuse.InHeader, n *inodes.Node, fd int) Staleness {
	staleness := c.Check(n, fd)
	for range inodes.MaxDepth {
		d, found := c.Nodes.LatestDentry(n)
		if !found || d.State != inodes.Valid {
			break
		}
		dir, err := c.Nodes.Find(d.Parent)
		if err != nil {
			break
		}
		staleness = max(staleness, c.checkDentry(in, n, d, dir.Num))
		dir.Release()
		n = d.Parent
	}
	return staleness
}

// checkDentry checks one name of a path, and the right to search its directory.
func (c *Checker) checkDentry(in *fuse.InHeader, n *inodes.Node, d inodes.Dentry, dir int) Staleness {
	valid := c.Nodes.CheckDentry(n, d, dir)
	parent := c.Check(d.Parent, dir)
	if parent == Outdated {
		err := c.RunAsCaller(in, func() error { return MayExecute(dir) })
		if err != nil {
			return PathDenied
		}
	}
	if !valid {
		return PathChanged
	}
	return Current
}

// MayExecute fails unless the calling thread's rights let it run a file, or search a directory.
func MayExecute(fd int) error {
	return unix.Faccessat2(fd, "", unix.X_OK, unix.AT_EMPTY_PATH|unix.AT_EACCESS)
}
