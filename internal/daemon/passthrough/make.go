package passthrough

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/perm"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// This file has the requests that add a name, other than an open; see create.go.

// syncNames has the mount options under which a change of names is on the disk before it returns.
const syncNames = unix.MS_SYNCHRONOUS | unix.MS_DIRSYNC

// Mkdir implements fuse.RawFileSystem.
func (fs *FS) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(&in.InHeader, name, unix.S_IFDIR, out, func(dir int) error {
		return unix.Mkdirat(dir, name, applyUmask(dir, in.Mode, in.Umask))
	})
}

// Mknod implements fuse.RawFileSystem.
func (fs *FS) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(&in.InHeader, name, in.Mode&unix.S_IFMT, out, func(dir int) error {
		return unix.Mknodat(dir, name, applyUmask(dir, in.Mode, in.Umask), int(in.Rdev))
	})
}

// Symlink implements fuse.RawFileSystem.
func (fs *FS) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(in, name, unix.S_IFLNK, out, func(dir int) error {
		return unix.Symlinkat(target, dir, name)
	})
}

// make runs a system call that makes a file of some type, so that the caller owns it.
func (fs *FS) make(in *fuse.InHeader, name string, fileType uint32, out *fuse.EntryOut, call func(dir int) error) fuse.Status {
	return fs.withNode(in, func(dir file) error {
		staleness := fs.checkPath(in, dir)
		// A socket is made by bind, which the kernel does not repeat after ESTALE.
		if fileType == unix.S_IFSOCK {
			if staleness == perm.PathDenied {
				return unix.EACCES
			}
			staleness = min(staleness, perm.Outdated)
		}
		err := fs.Perms.Run(in, staleness, fs.Perms.UserRights(in.Uid, in.Gid), func() error { return call(dir.fd) })
		if err != nil {
			return err
		}
		return fs.finishMake(in, dir, name, out)
	})
}

func (fs *FS) finishMake(in *fuse.InHeader, dir file, name string, out *fuse.EntryOut) error {
	if err := fs.Source.SyncIfRequired(dir.fd, syncNames); err != nil {
		return err
	}
	return fs.lookUp(in, dir, name, true, out)
}

// applyUmask applies the caller's umask, unless the directory's default ACL takes its place. The
// mount has CAP_DONT_MASK, and the daemon's own umask is 0.
func applyUmask(dir int, mode, umask uint32) uint32 {
	if mode&umask == 0 {
		return mode
	}
	size, err := unix.Getxattr(proc.FDPath(dir), perm.DefaultACL, nil)
	if err == nil && size > 0 {
		return mode
	}
	return mode &^ umask
}

// Link implements fuse.RawFileSystem.
func (fs *FS) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	header := &in.InHeader
	return fs.withTwoNodes(header, in.Oldnodeid, func(dir, target file) error {
		staleness := max(fs.checkPath(header, target), fs.checkPath(header, dir))
		err := fs.Perms.Run(header, staleness, fs.Perms.WriterRights(dir.Node), func() error {
			return fs.Source.Link(target.fd, dir.fd, name)
		})
		if err != nil {
			return err
		}
		return fs.finishLink(header, target, dir, name, out)
	})
}

func (fs *FS) finishLink(in *fuse.InHeader, target, dir file, name string, out *fuse.EntryOut) error {
	if err := fs.Source.SyncIfRequired(target.fd, syncNames); err != nil {
		return err
	}
	if err := fs.Source.SyncIfRequired(dir.fd, syncNames); err != nil {
		return err
	}
	return fs.lookUp(in, dir, name, false, out)
}
