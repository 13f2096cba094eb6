package passthrough

import (
	"cmp"
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// number is the inode number that the mount shows. The mount is one device, so
// a file of another one, as in a btrfs subvolume, has its device mixed in.
func (fs *FS) number(i inode) uint64 {
	if i.dev == fs.rootDev {
		return i.ino
	}
	return i.ino ^ (i.dev*0x9e3779b97f4a7c15)&^(1<<40-1)
}

func (fs *FS) describe(st *unix.Statx_t, out *fuse.Attr) {
	*out = fuse.Attr{
		Ino: fs.number(inodeOf(st)), Size: st.Size, Blocks: st.Blocks, Blksize: st.Blksize,
		Atime: uint64(st.Atime.Sec), Mtime: uint64(st.Mtime.Sec), Ctime: uint64(st.Ctime.Sec),
		Atimensec: st.Atime.Nsec, Mtimensec: st.Mtime.Nsec, Ctimensec: st.Ctime.Nsec,
		Mode: uint32(st.Mode), Nlink: st.Nlink, Owner: fuse.Owner{Uid: st.Uid, Gid: st.Gid},
		Rdev: uint32(unix.Mkdev(st.Rdev_major, st.Rdev_minor)),
	}
}

func (fs *FS) attributes(n *node, st *unix.Statx_t, out *fuse.AttrOut) {
	fs.describe(st, &out.Attr)
	out.SetTimeout(cacheFor)
	fs.tell(n, st)
}

func (fs *FS) tell(n *node, st *unix.Statx_t) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.retell(n, st)
}

// GetAttr implements fuse.RawFileSystem.
func (fs *FS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.on(&in.InHeader, in.NodeId, func(n *node, fd int) error {
		st, err := statFD(fd)
		if err == nil {
			fs.catchUp(&in.InHeader, &st)
			fs.attributes(n, &st, out)
		}
		return err
	})
}

// Statx implements fuse.RawFileSystem.
func (fs *FS) Statx(_ <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	return fs.on(&in.InHeader, in.NodeId, func(n *node, fd int) error {
		st, err := statAt(fd, "", unix.AT_EMPTY_PATH|int(in.SxFlags&(unix.AT_STATX_FORCE_SYNC|unix.AT_STATX_DONT_SYNC)))
		if err != nil {
			return err
		}
		fs.catchUp(&in.InHeader, &st)
		fs.tell(n, &st)
		st.Ino = fs.number(inodeOf(&st))
		out.FromStatx(&st)
		out.SetTimeout(cacheFor)
		return nil
	})
}

// SetAttr implements fuse.RawFileSystem.
func (fs *FS) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.on(&in.InHeader, in.NodeId, func(n *node, fd int) error {
		d := fs.doubtOf(n, fd)
		var err error
		if in.Valid&^(fuse.FATTR_FH|fuse.FATTR_LOCKOWNER|fuse.FATTR_CTIME|fuse.FATTR_KILL_SUIDGID) == 0 {
			err = fs.setNothing(&in.InHeader, n, fd)
		} else {
			fs.restoreWriteAccess(n) // the new rights may not allow it later
			err = fs.set(in, n, fd, d)
		}
		st, failure := statFD(fd)
		if failure == nil && fs.expects(in, n, &st) {
			fs.changedItself(n, &st)
		}
		if err := cmp.Or(err, failure, fs.settle(fd, unix.MS_SYNCHRONOUS)); err != nil {
			return err
		}
		fs.attributes(n, &st, out)
		return nil
	})
}

// expects reports whether the file has the owner that the request leaves it with.
func (fs *FS) expects(in *fuse.SetAttrIn, n *node, st *unix.Statx_t) bool {
	uid, chown := in.GetUID()
	return chown && uid == st.Uid || fs.toldRights(n).uid == st.Uid
}

func (fs *FS) set(in *fuse.SetAttrIn, n *node, fd int, d doubt) error {
	owner := fs.asOwner(n)
	uid, setUID := in.GetUID()
	gid, setGID := in.GetGID()
	switch _, truncates := in.GetSize(); {
	case truncates:
		return fs.truncate(in, n, fd, d)
	case setUID && uid != fs.toldRights(n).uid:
		owner = nil // the kernel allows this only with CAP_CHOWN, whoever owns the file
	case setGID && owner != nil:
		owner.GID = gid // the kernel has checked that the caller may give that group
	}
	return fs.guard(&in.InHeader, d, owner, func() error {
		if setUID || setGID {
			if err := unix.Fchownat(fd, "", int(int32(uid)), int(int32(gid)), unix.AT_EMPTY_PATH); err != nil {
				return err
			}
		}
		if err := setMode(in, fd); err != nil {
			return err
		}
		return setTimes(in, fd)
	})
}

func setMode(in *fuse.SetAttrIn, fd int) error {
	if mode, set := in.GetMode(); set {
		return unix.Chmod(proc.FDPath(fd), mode)
	}
	return nil
}

func (fs *FS) truncate(in *fuse.SetAttrIn, n *node, fd int, d doubt) error {
	cut := func() error {
		open, err := fs.reopen(fd, unix.O_WRONLY)
		if err == unix.EWOULDBLOCK {
			return awaitLease(&in.InHeader)
		}
		if err != nil {
			return err
		}
		defer unix.Close(open)
		return unix.Ftruncate(open, int64(in.Size))
	}
	// An open descriptor may write to a file that its mode no longer lets anyone open.
	if fh, ok := in.GetFh(); ok {
		if h := fs.Handle(fh); h != nil && h.writable {
			d = trusted
			cut = func() error {
				return fs.withWriteAccess(h, func() error { return unix.Ftruncate(h.FD(), int64(in.Size)) })
			}
		}
	}
	if d == trusted && in.Valid&fuse.FATTR_KILL_SUIDGID != 0 {
		if err := fs.dropPrivileges(n, fd, &in.Caller); err != nil {
			return err
		}
	}
	err := fs.replacing(n, int64(in.Size), math.MaxInt64, func() error { return fs.guard(&in.InHeader, d, fs.asWriter(n), cut) })
	if err != nil {
		return err
	}
	return cmp.Or(setMode(in, fd), setTimes(in, fd))
}

func setTimes(in *fuse.SetAttrIn, fd int) error {
	if in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) == 0 {
		return nil
	}
	pick := func(set, now uint32, sec uint64, nsec uint32) unix.Timespec {
		switch {
		case in.Valid&now != 0:
			return unix.Timespec{Nsec: unix.UTIME_NOW}
		case in.Valid&set != 0:
			return unix.Timespec{Sec: int64(sec), Nsec: int64(nsec)}
		}
		return unix.Timespec{Nsec: unix.UTIME_OMIT}
	}
	return unix.UtimesNanoAt(unix.AT_FDCWD, proc.FDPath(fd), []unix.Timespec{
		pick(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec),
		pick(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec),
	}, 0)
}

// dropOldAttributes makes the kernel ask again, if the file has changed since it last did.
func (fs *FS) dropOldAttributes(n *node, st *unix.Statx_t) {
	fs.mu.Lock()
	changed := n.told.version != versionOf(st)
	fs.mu.Unlock()
	if changed {
		fs.config.Kernel.DropAttributes(n.id)
	}
}

// Number returns the inode number that the mount shows for a handle's file.
func (fs *FS) Number(h *Handle) uint64 { return fs.number(h.node.inode) }
