package files

import (
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/proc"
)

// number is the inode number that the mount shows. The mount is one device, so
// a file of another filesystem under the source has its device mixed in.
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

func (fs *FS) attributes(n *node, fd int, out *fuse.AttrOut) error {
	st, err := statFD(fd)
	if err == nil {
		fs.describe(&st, &out.Attr)
		out.SetTimeout(cacheFor)
		fs.follow(n, &st)
	}
	return err
}

// follow notes the birth time of a file that is certainly the node's:
// overlayfs changes it when it copies the file up.
func (fs *FS) follow(n *node, st *unix.Statx_t) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n.birth = birthOf(st)
}

// GetAttr implements fuse.RawFileSystem.
func (fs *FS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.on(in.NodeId, func(n *node, fd int) error { return fs.attributes(n, fd, out) })
}

// Statx implements fuse.RawFileSystem.
func (fs *FS) Statx(_ <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	return fs.on(in.NodeId, func(_ *node, fd int) error {
		st, err := statAt(fd, "", unix.AT_EMPTY_PATH|int(in.SxFlags&(unix.AT_STATX_FORCE_SYNC|unix.AT_STATX_DONT_SYNC)))
		st.Ino = fs.number(inodeOf(&st))
		out.FromStatx(&st)
		out.SetTimeout(cacheFor)
		return err
	})
}

// SetAttr implements fuse.RawFileSystem.
func (fs *FS) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.on(in.NodeId, func(n *node, fd int) error {
		for _, step := range []func(*fuse.SetAttrIn, *node, int) error{fs.setPrivileges, setOwner, setMode, fs.setSize, setTimes} {
			if err := step(in, n, fd); err != nil {
				return err
			}
		}
		return fs.attributes(n, fd, out)
	})
}

// setPrivileges does what CAP_HANDLE_KILLPRIV_V2 leaves to the daemon. The
// kernel asks by a flag, or, before a passthrough write, by a request that sets
// nothing. chown(-1, -1) looks the same and comes unchecked, so only the file's
// owner and its writers are obeyed.
func (fs *FS) setPrivileges(in *fuse.SetAttrIn, n *node, fd int) error {
	empty := in.Valid&^(fuse.FATTR_FH|fuse.FATTR_LOCKOWNER|fuse.FATTR_CTIME|fuse.FATTR_KILL_SUIDGID) == 0
	if !empty && in.Valid&fuse.FATTR_KILL_SUIDGID == 0 {
		return nil
	}
	if empty {
		st, err := statFD(fd)
		if err != nil {
			return err
		}
		mine := in.Caller.Uid == 0 || in.Caller.Uid == st.Uid
		if !mine && withoutPrivileges(&st, &in.Caller) != st.Mode && !fs.written(n) {
			return unix.EPERM
		} else if mine && !fs.written(n) {
			return unix.Fchownat(fd, "", -1, -1, unix.AT_EMPTY_PATH)
		}
	}
	return fs.dropPrivileges(fd, &in.Caller)
}

// written reports whether the node is open for writing.
func (fs *FS) written(n *node) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return n.open != nil && slices.ContainsFunc(n.open.handles, func(h *Handle) bool { return h.writable })
}

func setOwner(in *fuse.SetAttrIn, _ *node, fd int) error {
	uid, setUID := in.GetUID()
	gid, setGID := in.GetGID()
	if !setUID && !setGID {
		return nil
	}
	return unix.Fchownat(fd, "", int(uid), int(gid), unix.AT_EMPTY_PATH)
}

func setMode(in *fuse.SetAttrIn, _ *node, fd int) error {
	if mode, set := in.GetMode(); set {
		return unix.Chmod(proc.FD(fd), mode)
	}
	return nil
}

func (fs *FS) setSize(in *fuse.SetAttrIn, _ *node, fd int) error {
	size, set := in.GetSize()
	if !set {
		return nil
	}
	// An open descriptor may write to a file that its mode no longer lets anyone open.
	if fh, ok := in.GetFh(); ok {
		if h := fs.Handle(fh); h != nil && h.writable {
			return unix.Ftruncate(h.FD(), int64(size))
		}
	}
	return unix.Truncate(proc.FD(fd), int64(size))
}

func setTimes(in *fuse.SetAttrIn, _ *node, fd int) error {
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
	return unix.UtimesNanoAt(unix.AT_FDCWD, proc.FD(fd), []unix.Timespec{
		pick(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec),
		pick(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec),
	}, 0)
}
