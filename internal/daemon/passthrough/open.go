package passthrough

import (
	"cmp"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/perm"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// This file has the life of a handle of a regular file: open, flush and release.

// fmodeExec is the kernel's FMODE_EXEC, which it adds to the flags when it opens a file to run it.
const fmodeExec = 0x20

// backingFlags returns the flags for a backing descriptor. They leave out O_APPEND and O_DIRECT,
// which F_SETFL can change, and which each read and write states for itself.
func backingFlags(flags uint32) int {
	return int(flags&(unix.O_ACCMODE|unix.O_SYNC|unix.O_DSYNC|unix.O_NOATIME|unix.O_NONBLOCK)) | unix.O_CLOEXEC
}

// Open implements fuse.RawFileSystem.
func (fs *FS) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.withNode(&in.InHeader, func(f file) error {
		fd, err := fs.openChecked(in, f)
		if err == unix.EWOULDBLOCK && in.Flags&unix.O_NONBLOCK == 0 {
			return waitForLease(&in.InHeader)
		}
		if err != nil {
			return err
		}
		// The daemon's own threads open a file in order to drop its pages.
		mayKeepPages := !selfclient.Is(in.Pid)
		h, err := fs.addHandle(f.Node, fd, in.Flags, mayKeepPages, out)
		if err != nil {
			return err
		}
		// Calls that pass through go by the backing file's size, and all others by the kernel's.
		usesKernelSize := !h.PassesThrough() || h.Bypasses()
		if usesKernelSize && !selfclient.Is(in.Pid) {
			h.Cache().RefreshSizeAtOpen(h.FD())
		}
		return nil
	})
}

// openChecked opens the backing file, if the caller may.
func (fs *FS) openChecked(in *fuse.OpenIn, f file) (fd *source.FD, err error) {
	header := &in.InHeader
	staleness := fs.checkPath(header, f)
	open := func() (err error) {
		fd, err = fs.openBacking(f, in.Flags)
		return err
	}
	executes := in.Flags&fmodeExec != 0
	if !executes && !selfclient.Is(in.Pid) {
		err = fs.Perms.Run(header, staleness, nil, open)
		return fd, err
	}

	// A caller need not be able to read a file to run it, so the daemon opens that for itself.
	err = fs.Perms.Run(header, staleness, nil, func() error {
		if executes && staleness != perm.Current {
			return perm.MayExecute(f.fd)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	err = source.RetryAsOwner(f.fd, open)
	return fd, err
}

// openBacking opens a file with the calling thread's rights. flags are the program's.
func (fs *FS) openBacking(f file, flags uint32) (*source.FD, error) {
	fd, err := fs.Source.ReopenForProgram(f.fd, backingFlags(flags))
	if err == unix.EPERM && flags&unix.O_APPEND != 0 { // the file may be append-only
		fd, err = fs.Source.ReopenForProgram(f.fd, backingFlags(flags)|unix.O_APPEND)
	}
	if err == unix.EMFILE {
		if shared := fs.Handles.ShareFD(f.Node, backingFlags(flags)); shared != nil {
			return shared, nil
		}
	}
	if err != nil {
		return nil, err
	}
	return source.NewFD(fd), nil
}

// Postponed is the result of a request that has changed nothing and has to wait, as an open does
// for a lease. The caller gets no answer yet, and the request is served again a little later.
// Meanwhile it takes neither a thread nor a place in its limiter. No errno has this value.
const Postponed = unix.Errno(1024)

// waitForLease returns the result of a request that has to wait until a lease on the backing file is
// given up. Only a fatal signal ends the wait, since the kernel would not restart the call after a
// handler.
func waitForLease(in *fuse.InHeader) error {
	if proc.Killed(int(in.Pid)) {
		return unix.EINTR
	}
	return Postponed
}

// addHandle makes a handle for a regular file, and describes it to the kernel. It takes over fd.
func (fs *FS) addHandle(n *inodes.Node, fd *source.FD, flags uint32, mayKeepPages bool, out *fuse.OpenOut) (*handles.Handle, error) {
	h := fs.Handles.Add(n, fd, backingFlags(flags))
	st, err := source.Stat(fd.Num)
	if err == nil {
		if h.IsWritable() && !fs.Source.IsLocal(n.Inode) {
			n.Attrs.RecordBirth(&st) // overlayfs has just copied it up
		}
		h.Cache().DropOldAttributes(&st) // whoever opens a file sees its present size
	}
	if err := h.ChooseDataPath(flags, source.IsAppendOnly(&st)); err != nil {
		fs.Handles.Release(h)
		return nil, err
	}

	out.Fh = h.ID
	if h.Bypasses() {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	if h.PassesThrough() {
		out.OpenFlags |= fuse.FOPEN_PASSTHROUGH
		out.BackingID = h.BackingID()
	} else if mayKeepPages && err == nil {
		if keeps := h.Cache().KeepPagesAtOpen(&st); keeps {
			out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
		}
	}
	return h, nil
}

// Flush implements fuse.RawFileSystem. The kernel sends it at each close, after it has written back
// the file's pages, and the close waits for it.
func (fs *FS) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	h := fs.Handles.Get(in.Fh)
	if h == nil || !h.IsWritable() {
		return fuse.OK
	}
	writeErr := h.RetryUnwritten()
	if !fs.Source.IsLocal(h.Node.Inode) {
		closeErr := closeCopy(h.FD())
		writeErr = cmp.Or(writeErr, closeErr)
	}

	if st, err := source.Stat(h.FD()); err == nil {
		// The kernel does not notice that a write through a mapping has changed the times.
		if h.Mode() == unix.O_RDWR {
			h.Cache().DropOldAttributes(&st)
		}
		h.SuspendWriteAccess(&st)
	}
	return StatusOf(writeErr)
}

// closeCopy closes a copy of a descriptor, at which a network filesystem writes back and reports
// its errors.
func closeCopy(fd int) error {
	duplicate, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil // the last close still writes back
	}
	return unix.Close(duplicate)
}

// Release implements fuse.RawFileSystem. The kernel sends it in the background, after the last close.
func (fs *FS) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if h := fs.Handles.Get(in.Fh); h != nil {
		fs.Handles.Release(h)
	}
}
