package files

import (
	"strconv"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/proc"
)

func (fs *FS) lookup(parent *node, dir int, name string, created bool, out *fuse.EntryOut) error {
	st, err := statAt(dir, name, 0)
	if err != nil {
		return err
	} else if inodeOf(&st).dev == fs.config.Dev {
		return unix.ELOOP // the mount has been bound inside its own source
	}
	fs.enter(parent, name, &st, created, out)
	return nil
}

// Lookup implements fuse.RawFileSystem.
func (fs *FS) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return fs.on(in.NodeId, func(parent *node, dir int) error { return fs.lookup(parent, dir, name, false, out) })
}

// masked applies the caller's umask, unless the directory's default ACL takes its place.
func masked(dir int, mode, umask uint32) uint32 {
	if mode&umask != 0 {
		if size, err := unix.Getxattr(proc.FD(dir), "system.posix_acl_default", nil); err == nil && size > 0 {
			return mode
		}
	}
	return mode &^ umask
}

// make creates a name as the caller, and looks it up.
func (fs *FS) make(in *fuse.InHeader, name string, out *fuse.EntryOut, create func(dir int) error) fuse.Status {
	return fs.on(in.NodeId, func(parent *node, dir int) error {
		if err := fs.asCaller(&in.Caller, func() error { return create(dir) }); err != nil {
			return err
		}
		return fs.lookup(parent, dir, name, true, out)
	})
}

// Mknod implements fuse.RawFileSystem.
func (fs *FS) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(&in.InHeader, name, out, func(dir int) error {
		return unix.Mknodat(dir, name, masked(dir, in.Mode, in.Umask), int(in.Rdev))
	})
}

// Mkdir implements fuse.RawFileSystem.
func (fs *FS) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(&in.InHeader, name, out, func(dir int) error { return unix.Mkdirat(dir, name, masked(dir, in.Mode, in.Umask)) })
}

// Symlink implements fuse.RawFileSystem.
func (fs *FS) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(in, name, out, func(dir int) error { return unix.Symlinkat(target, dir, name) })
}

// Readlink implements fuse.RawFileSystem.
func (fs *FS) Readlink(_ <-chan struct{}, in *fuse.InHeader) (target []byte, code fuse.Status) {
	code = fs.on(in.NodeId, func(_ *node, fd int) error {
		buf := make([]byte, unix.PathMax)
		n, err := unix.Readlinkat(fd, "", buf)
		target = buf[:max(n, 0)]
		return err
	})
	return target, code
}

// onBoth is on for two nodes.
func (fs *FS) onBoth(a, b uint64, op func(a, b *node, fdA, fdB int) error) fuse.Status {
	return fs.on(a, func(first *node, fdA int) error {
		if code := fs.on(b, func(second *node, fdB int) error { return op(first, second, fdA, fdB) }); !code.Ok() {
			return unix.Errno(code)
		}
		return nil
	})
}

// Link implements fuse.RawFileSystem.
func (fs *FS) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.onBoth(in.Oldnodeid, in.NodeId, func(_, parent *node, fd, dir int) error {
		if err := unix.Linkat(fs.procFD, strconv.Itoa(fd), dir, name, unix.AT_SYMLINK_FOLLOW); err != nil {
			return err
		}
		return fs.lookup(parent, dir, name, false, out)
	})
}

func (fs *FS) nodeOf(st *unix.Statx_t) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.byInode[inodeOf(st)]
}

// pin keeps a file that is about to lose a name reachable until the kernel
// forgets it: a call that has already looked it up must still find it.
func (fs *FS) pin(dir int, name string) {
	if !fs.pins {
		return
	}
	if file, st, err := openPath(dir, name); err == nil {
		if n := fs.nodeOf(&st); n != nil {
			fs.cache(n, file)
		}
		file.drop()
	}
}

func (fs *FS) remove(in *fuse.InHeader, name string, flags int) fuse.Status {
	return fs.on(in.NodeId, func(_ *node, dir int) error {
		fs.pin(dir, name)
		return unix.Unlinkat(dir, name, flags)
	})
}

// Unlink implements fuse.RawFileSystem.
func (fs *FS) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.remove(in, name, 0)
}

// Rmdir implements fuse.RawFileSystem.
func (fs *FS) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.remove(in, name, unix.AT_REMOVEDIR)
}

// Rename implements fuse.RawFileSystem.
func (fs *FS) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	return fs.onBoth(in.NodeId, in.Newdir, func(from, to *node, fromDir, toDir int) error {
		exchange := in.Flags&unix.RENAME_EXCHANGE != 0
		if !exchange {
			fs.pin(toDir, newName)
		}
		fs.renaming.RLock()
		defer fs.renaming.RUnlock()
		if err := unix.Renameat2(fromDir, oldName, toDir, newName, uint(in.Flags)); err != nil {
			return err
		}
		if fs.renamed(to, toDir, newName); exchange {
			fs.renamed(from, fromDir, oldName)
		}
		return nil
	})
}

func (fs *FS) renamed(parent *node, dir int, name string) {
	st, err := statAt(dir, name, 0)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n := fs.byInode[inodeOf(&st)]; err == nil && n != nil && n.id != fuse.FUSE_ROOT_ID {
		n.parent, n.name, n.birth = parent, name, birthOf(&st)
	}
}
