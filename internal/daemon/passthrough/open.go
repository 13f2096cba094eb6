package passthrough

import (
	"cmp"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// backingFlags leaves out O_APPEND and O_DIRECT, which each request states for itself.
func backingFlags(flags uint32) int {
	return int(flags&(unix.O_ACCMODE|unix.O_SYNC|unix.O_DSYNC|unix.O_NOATIME|unix.O_NONBLOCK)) | unix.O_CLOEXEC
}

// open is reopen for a program. A root daemon has a source mount with the right atime options; another does what it can.
func (fs *FS) open(path, flags int) (int, error) {
	if !fs.privileged && (fs.has(unix.MS_NOATIME) || flags&unix.O_DIRECTORY != 0 && fs.has(unix.MS_NODIRATIME)) {
		if fd, err := fs.reopen(path, flags|unix.O_NOATIME); err != unix.EPERM {
			return fd, err
		}
	}
	return fs.reopen(path, flags)
}

// Open implements fuse.RawFileSystem.
func (fs *FS) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.on(&in.InHeader, in.NodeId, func(n *node, path int) error {
		const execute = 0x20 // FMODE_EXEC: the caller need not be able to read the file
		var file *ref
		d := fs.doubtOfPath(&in.InHeader, n, path)
		err := fs.guard(&in.InHeader, d, nil, func() (err error) {
			if in.Flags&execute == 0 && !selfclient.Is(in.Pid) {
				file, err = fs.openFile(n, path, in.Flags)
			} else if d != trusted && in.Flags&execute != 0 {
				err = unix.Faccessat2(path, "", unix.X_OK, unix.AT_EMPTY_PATH|unix.AT_EACCESS)
			}
			return err
		})
		if err == nil && file == nil {
			err = orAsOwner(path, func() (err error) {
				file, err = fs.openFile(n, path, in.Flags)
				return err
			})
		}
		if err == unix.EWOULDBLOCK && in.Flags&unix.O_NONBLOCK == 0 {
			return awaitLease(&in.InHeader)
		}
		if err != nil {
			return err
		}
		if err := fs.addFile(n, file, in.Flags, out); err != nil {
			return err
		}
		if !selfclient.Is(in.Pid) {
			fs.resizeAtOpen(fs.Handle(out.Fh))
		}
		return nil
	})
}

// awaitLease is the result of a request that has to wait until a lease on the backing file is given up.
// Only a fatal signal ends the wait, since the kernel would not restart the call after a handler.
func awaitLease(in *fuse.InHeader) error {
	if proc.Killed(int(in.Pid)) {
		return unix.EINTR
	}
	return fusedev.Postponed
}

func (fs *FS) openFile(n *node, path int, flags uint32) (*ref, error) {
	fd, err := fs.open(path, backingFlags(flags))
	if err == unix.EPERM && flags&unix.O_APPEND != 0 { // chattr +a
		fd, err = fs.open(path, backingFlags(flags)|unix.O_APPEND)
	}
	if err == unix.EMFILE {
		if file := fs.shareOpen(n, backingFlags(flags)); file != nil {
			return file, nil
		}
	}
	if err != nil {
		return nil, err
	}
	return newRef(fd), nil
}

// shareOpen returns the descriptor of a like open of the node, or nil. It is a
// last resort, since a write-back error is reported once to each description.
func (fs *FS) shareOpen(n *node, flags int) *ref {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n.open != nil && n.told.doubtful < uptime() {
		for _, h := range n.open.handles {
			if h.flags == flags && h.shareable() {
				return h.ref.share()
			}
		}
	}
	return nil
}

// addFile makes a handle.
func (fs *FS) addFile(n *node, file *ref, flags uint32, out *fuse.OpenOut) error {
	h := fs.addHandle(n, file, flags, out)
	st, err := statFD(file.fd)
	if err == nil && h.writable && !fs.isLocal(n) {
		fs.mu.Lock()
		n.birth = nanos(st.Btime) // overlayfs has just copied it up
		fs.touch(n)
		fs.mu.Unlock()
	}
	if err == nil {
		fs.dropOldAttributes(n, &st) // whoever opens a file sees its present size
	}
	if err := fs.chooseDataPath(h, flags, st.Attributes&unix.STATX_ATTR_APPEND != 0); err != nil {
		fs.Release(nil, &fuse.ReleaseIn{Fh: h.ID})
		return err
	}
	if h.bypasses {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	if h.PassesThrough() {
		out.OpenFlags |= fuse.FOPEN_PASSTHROUGH
		out.BackingID = h.state.backing
	}
	return nil
}

// Create implements fuse.RawFileSystem.
func (fs *FS) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	code := fs.create(in, link{name: name}, unix.O_CREAT|unix.O_EXCL, out)
	if code != fuse.Status(unix.EEXIST) || in.Flags&unix.O_EXCL != 0 {
		return code
	}
	// A file has appeared since the kernel looked, and has had no permission check.
	if fs.openAsCaller(in, name, out).Ok() {
		return fuse.OK
	}
	return status(fs.retries.begin(in.Pid))
}

// openAsCaller lets the backing filesystem judge the whole of an open with O_CREAT.
// The kernel repeats a call only once, which is too few where a lock file comes and goes.
func (fs *FS) openAsCaller(in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return fs.on(&in.InHeader, in.NodeId, func(parent *node, dir int) error {
		if in.Flags&unix.O_TRUNC != 0 && fs.config.Enforced != nil {
			return unix.ESTALE // the truncation has to be policed
		}
		var fd int
		flags := backingFlags(in.Flags) | int(in.Flags&unix.O_TRUNC) | unix.O_CREAT | unix.O_NOFOLLOW | unix.O_NOCTTY | unix.O_NONBLOCK
		if st, err := statAt(dir, name, 0); err == nil && st.Mode&unix.S_IFMT != unix.S_IFREG {
			return unix.ESTALE
		}
		if err := fs.asCaller(&in.InHeader, func() (err error) {
			fd, err = unix.Openat(dir, name, flags, masked(dir, in.Mode, in.Umask)&0o7777)
			return err
		}); err != nil {
			return err
		}
		return fs.addCreated(&sighting{link: link{parent: parent, name: name}}, fd, in, out)
	})
}

// Tmpfile implements fuse.RawFileSystem.
func (fs *FS) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return fs.create(in, link{name: ".", fate: gone}, unix.O_TMPFILE|int(in.Flags&unix.O_EXCL), out)
}

func (fs *FS) create(in *fuse.CreateIn, l link, how int, out *fuse.CreateOut) fuse.Status {
	return fs.on(&in.InHeader, in.NodeId, func(parent *node, dir int) error {
		var fd int
		mode := masked(dir, in.Mode, in.Umask) & 0o7777
		step := fs.stepOf(&in.InHeader, func(uint64) (taken bool) {
			fd, taken = fs.created(dir, l.name)
			return taken
		})
		err := step.unlessTaken(func() error {
			return fs.guard(&in.InHeader, fs.doubtOfPath(&in.InHeader, parent, dir), fs.as(in.Uid, in.Gid), func() error {
				return step.take(0, func() (err error) {
					fd, err = unix.Openat(dir, l.name, backingFlags(in.Flags)|how, mode)
					return err
				})
			})
		})
		if err != nil {
			return err
		}
		if err := cmp.Or(fs.settle(fd, syncNames), fs.settle(dir, syncNames)); err != nil {
			_ = unix.Close(fd)
			return err
		}
		l.parent = parent
		return fs.addCreated(&sighting{link: l, created: true}, fd, in, out)
	})
}

func (fs *FS) addCreated(s *sighting, fd int, in *fuse.CreateIn, out *fuse.CreateOut) (err error) {
	if s.st, err = statFD(fd); err != nil || s.st.Mode&unix.S_IFMT != unix.S_IFREG {
		_ = unix.Close(fd)
		return cmp.Or(err, error(unix.ESTALE))
	}
	s.handle = fs.handleOf(fd)
	n := fs.enter(s, &out.EntryOut)
	if err = fs.addFile(n, newRef(fd), in.Flags, &out.OpenOut); err != nil {
		fs.Forget(n.id, 1)
	}
	return err
}
