package passthrough

import (
	"cmp"
	"path"
	"slices"
	"strconv"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// syncNames has the options under which a change of names is on the disk before it returns.
const syncNames = unix.MS_SYNCHRONOUS | unix.MS_DIRSYNC

func (fs *FS) lookup(in *fuse.InHeader, s sighting, dir int, out *fuse.EntryOut) (err error) {
	identify := func() (err error) {
		s.st, s.handle, err = fs.identify(dir, s.name)
		return err
	}
	if err = identify(); err == unix.EACCES && fs.judgesByIDs() {
		err = fs.asCaller(in, identify) // an access list may let in the caller alone
	}
	if err != nil {
		return err
	}
	if inodeOf(&s.st).dev == fs.config.Dev {
		return unix.ELOOP // the mount has been bound inside its own source
	}
	fs.catchUp(in, &s.st)
	fs.enter(&s, out)
	return nil
}

// Lookup implements fuse.RawFileSystem.
func (fs *FS) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if fs.lookUpAlias(in, name, out) {
		return fuse.OK
	}
	code := fs.on(in, in.NodeId, func(parent *node, dir int) error {
		s := sighting{link: link{parent: parent, name: name}}
		if !fs.retries.looksUp(in.Pid, s.link) {
			return fs.lookup(in, s, dir, out)
		}
		// The kernel repeats a call only once, so this time the file must not slip away.
		file, st, err := openPath(dir, name)
		fs.retries.lookedUp(in.Pid, s.link, err == nil)
		if err != nil {
			return err
		}
		defer file.drop()
		if s.st, s.handle = st, fs.handleOf(file.fd); inodeOf(&st).dev == fs.config.Dev {
			return unix.ELOOP
		}
		fs.keep(&fs.dirs, fs.enter(&s, out), file)
		return nil
	})
	return fs.keepingMounts(code, in.NodeId, name)
}

// keepingMounts returns the answer to a lookup. When the kernel checks a name that it knows, it takes every failure
// but ENOMEM for the name's removal, and detaches whatever is mounted at or below it for good.
func (fs *FS) keepingMounts(code fuse.Status, parent uint64, name string) fuse.Status {
	switch unix.Errno(code) {
	case 0, unix.ENOENT, unix.ESTALE:
		return code
	case unix.EMFILE, unix.ENFILE:
		return fuse.Status(unix.ENOMEM) // they are not the caller's descriptors in any case
	}
	if fs.config.LeadsToMount != nil && fs.config.LeadsToMount(path.Join(fs.Path(parent), name)) {
		return fuse.Status(unix.ENOMEM)
	}
	return code
}

// masked applies the caller's umask, unless the directory's default ACL takes its place.
func masked(dir int, mode, umask uint32) uint32 {
	if mode&umask != 0 {
		if size, err := unix.Getxattr(proc.FDPath(dir), "system.posix_acl_default", nil); err == nil && size > 0 {
			return mode
		}
	}
	return mode &^ umask
}

// make creates a name for a kind of file as the caller, and looks it up.
func (fs *FS) make(in *fuse.InHeader, name string, kind uint32, out *fuse.EntryOut, create func(dir int) error) fuse.Status {
	return fs.on(in, in.NodeId, func(parent *node, dir int) error {
		step := fs.stepOf(in, func(uint64) bool { return fs.made(parent, dir, name, kind, in.Uid) })
		if err := step.unlessTaken(func() error {
			d := fs.doubtOfPath(in, parent, dir)
			// A socket is made by bind, which the kernel never repeats.
			if kind == unix.S_IFSOCK && d == barred {
				return unix.EACCES
			}
			if kind == unix.S_IFSOCK {
				d = min(d, outdated)
			}
			return fs.guard(in, d, fs.as(in.Uid, in.Gid), func() error {
				return fs.takeName(step, parent, dir, name, func() error { return create(dir) })
			})
		}); err != nil {
			return err
		}
		if err := fs.settle(dir, syncNames); err != nil {
			return err
		}
		return fs.lookup(in, sighting{link: link{parent: parent, name: name}, created: true}, dir, out)
	})
}

// Mknod implements fuse.RawFileSystem.
func (fs *FS) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(&in.InHeader, name, in.Mode&unix.S_IFMT, out, func(dir int) error {
		return unix.Mknodat(dir, name, masked(dir, in.Mode, in.Umask), int(in.Rdev))
	})
}

// Mkdir implements fuse.RawFileSystem.
func (fs *FS) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(&in.InHeader, name, unix.S_IFDIR, out, func(dir int) error {
		return unix.Mkdirat(dir, name, masked(dir, in.Mode, in.Umask))
	})
}

// Symlink implements fuse.RawFileSystem.
func (fs *FS) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(in, name, unix.S_IFLNK, out, func(dir int) error { return unix.Symlinkat(target, dir, name) })
}

// Readlink implements fuse.RawFileSystem.
func (fs *FS) Readlink(_ <-chan struct{}, in *fuse.InHeader) (target []byte, code fuse.Status) {
	code = fs.With(in, func(fd int) error {
		buf := make([]byte, unix.PathMax)
		n, err := unix.Readlinkat(fd, "", buf)
		target = buf[:max(n, 0)]
		return err
	})
	return target, code
}

// onBoth is on for two nodes.
func (fs *FS) onBoth(in *fuse.InHeader, a, b uint64, op func(a, b *node, fdA, fdB int) error) fuse.Status {
	return fs.on(in, a, func(first *node, fdA int) error {
		if code := fs.on(in, b, func(second *node, fdB int) error { return op(first, second, fdA, fdB) }); !code.Ok() {
			return unix.Errno(code)
		}
		return nil
	})
}

// Link implements fuse.RawFileSystem.
func (fs *FS) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.onBoth(&in.InHeader, in.Oldnodeid, in.NodeId, func(old, parent *node, fd, dir int) error {
		step := fs.stepOf(&in.InHeader, func(uint64) bool { return markAt(dir, name) == markAt(fd, "") })
		err := step.unlessTaken(func() error {
			return fs.guard(&in.InHeader, max(fs.doubtOfPath(&in.InHeader, old, fd), fs.doubtOfPath(&in.InHeader, parent, dir)), fs.asWriter(parent), func() error {
				return fs.takeName(step, parent, dir, name, func() error {
					return unix.Linkat(fs.procFD, strconv.Itoa(fd), dir, name, unix.AT_SYMLINK_FOLLOW)
				})
			})
		})
		if err != nil {
			return err
		}
		if err := fs.settle(fd, syncNames); err != nil {
			return err
		}
		if err := fs.settle(dir, syncNames); err != nil {
			return err
		}
		return fs.lookup(&in.InHeader, sighting{link: link{parent: parent, name: name}}, dir, out)
	})
}

// A victim is a file that is about to lose a name.
type victim struct {
	link
	node *node // nil if there is no such file, or the kernel does not know it
	file *ref
	mark uint64 // see markOf
	doubt
}

// victimAt looks at a name. The kernel has checked the file that it knows by that name, which may be another.
func (fs *FS) victimAt(parent *node, dir int, name string) victim {
	v := victim{link: link{parent: parent, name: name}}
	file, st, err := openPath(dir, name)
	if err != nil {
		return v
	}
	v.file = file
	v.node = fs.nodeOf(&st)
	v.mark = markOf(&st)
	v.doubt = outdated
	if v.node != nil && (st.Nlink > maxLinks || slices.Contains(fs.linksOf(v.node), v.link)) {
		v.doubt = fs.doubtOf(v.node, file.fd)
	}
	if v.doubt != trusted && fs.toldRights(parent).mode&unix.S_ISVTX == 0 && !isDir(&st) {
		v.doubt = trusted // nothing of the file matters
	}
	return v
}

// spare keeps a victim reachable until the kernel forgets it: it may be a working
// directory or a bind mount, and a call that has already looked it up must still find it.
func (fs *FS) spare(v *victim) {
	// NFS renames an open file instead of removing it, and then its directory is not empty.
	if v.node != nil && fs.kind != unix.NFS_SUPER_MAGIC {
		fs.keep(&fs.pins, v.node, v.file)
	}
	v.file.drop()
}

func (fs *FS) remove(in *fuse.InHeader, name string, flags int) fuse.Status {
	return fs.on(in, in.NodeId, func(parent *node, dir int) error {
		step := fs.stepOf(in, func(mark uint64) bool { return markAt(dir, name) != mark })
		if err := step.unlessTaken(func() error {
			v := fs.victimAt(parent, dir, name)
			fs.spare(&v)
			err := fs.guard(in, max(fs.doubtOfPath(in, parent, dir), v.doubt), nil, func() error {
				return step.take(v.mark, func() error { return unix.Unlinkat(dir, name, flags) })
			})
			if err == nil {
				fs.unlink(v.node, v.link, gone)
			}
			return err
		}); err != nil {
			return err
		}
		return fs.settle(dir, syncNames)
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
	return fs.onBoth(&in.InHeader, in.NodeId, in.Newdir, func(from, to *node, fromDir, toDir int) error {
		r := move{link{parent: from, name: oldName}, link{parent: to, name: newName}, fromDir, toDir, uint(in.Flags)}
		step := fs.stepOf(&in.InHeader, func(mark uint64) bool { return markAt(fromDir, oldName) != mark })
		if step.taken {
			fs.moved(r)
		} else if err := fs.rename(&in.InHeader, r, step); err != nil {
			return err
		}
		return cmp.Or(fs.settle(toDir, syncNames), fs.settle(fromDir, syncNames))
	})
}

// A move is a rename's arguments.
type move struct {
	from, to       link
	fromDir, toDir int
	flags          uint
}

func (r move) exchanges() bool { return r.flags&unix.RENAME_EXCHANGE != 0 }

func (fs *FS) rename(in *fuse.InHeader, r move, step step) error {
	moved := fs.victimAt(r.from.parent, r.fromDir, r.from.name)
	replaced := fs.victimAt(r.to.parent, r.toDir, r.to.name)
	moved.file.drop()
	if r.exchanges() {
		replaced.file.drop()
	} else {
		fs.spare(&replaced)
	}
	d := max(fs.doubtOfPath(in, r.from.parent, r.fromDir), fs.doubtOfPath(in, r.to.parent, r.toDir), moved.doubt, replaced.doubt)
	return fs.guard(in, d, fs.asWriter(r.to.parent), func() error {
		fs.renaming.RLock()
		defer fs.renaming.RUnlock()
		err := step.take(moved.mark, func() error { return unix.Renameat2(r.fromDir, r.from.name, r.toDir, r.to.name, r.flags) })
		if err == nil {
			fs.unlink(replaced.node, replaced.link, gone)
			fs.moved(r)
		}
		return err
	})
}

func (fs *FS) moved(r move) {
	fs.renamed(r.from, r.to, r.toDir)
	if r.exchanges() {
		fs.renamed(r.to, r.from, r.fromDir)
	}
}

func (fs *FS) renamed(from, to link, dir int) {
	st, err := statAt(dir, to.name, 0)
	if n := fs.nodeOf(&st); err == nil && n != nil {
		fs.unlink(n, from, gone)
		fs.mu.Lock()
		defer fs.mu.Unlock()
		n.birth = nanos(st.Btime)
		fs.touch(n)
		fs.link(n, to)
	}
}
