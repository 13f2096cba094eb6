package files

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// through runs an operation on a handle's descriptor.
func (fs *FS) through(fh uint64, op func(fd int) error) fuse.Status {
	h := fs.Handle(fh)
	if h == nil {
		return fuse.EBADF
	}
	for {
		if err := op(h.FD()); err != unix.EINTR {
			return status(err)
		}
	}
}

// Read implements fuse.RawFileSystem.
func (fs *FS) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	if code := fs.through(in.Fh, func(fd int) (err error) {
		n, err = unix.Pread(fd, buf, int64(in.Offset))
		return err
	}); !code.Ok() {
		return nil, code
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

// Appends reports whether a write goes to the end of the file, wherever the kernel thinks that is.
func Appends(in *fuse.WriteIn) bool {
	return in.Flags&unix.O_APPEND != 0 && in.WriteFlags&fuse.WRITE_CACHE == 0
}

// Write implements fuse.RawFileSystem.
func (fs *FS) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (written uint32, code fuse.Status) {
	code = fs.through(in.Fh, func(fd int) error {
		if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
			if err := fs.dropPrivileges(fd, &in.Caller); err != nil {
				return err
			}
		}
		flags := 0
		if Appends(in) {
			flags = unix.RWF_APPEND
		}
		n, err := unix.Pwritev2(fd, [][]byte{data}, int64(in.Offset), flags)
		written = uint32(max(n, 0))
		return err
	})
	return written, code
}

// Fsync implements fuse.RawFileSystem.
func (fs *FS) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	const dataOnly = 1
	if in.FsyncFlags&dataOnly != 0 {
		return fs.through(in.Fh, unix.Fdatasync)
	}
	return fs.through(in.Fh, unix.Fsync)
}

// Fallocate implements fuse.RawFileSystem.
func (fs *FS) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return fs.through(in.Fh, func(fd int) error { return unix.Fallocate(fd, in.Mode, int64(in.Offset), int64(in.Length)) })
}

// Lseek implements fuse.RawFileSystem.
func (fs *FS) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return fs.through(in.Fh, func(fd int) error {
		offset, err := unix.Seek(fd, int64(in.Offset), int(in.Whence))
		out.Offset = uint64(offset)
		return err
	})
}

// CopyFileRange implements fuse.RawFileSystem.
func (fs *FS) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (written uint32, code fuse.Status) {
	to := fs.Handle(in.FhOut)
	if to == nil {
		return 0, fuse.EBADF
	}
	code = fs.through(in.FhIn, func(fd int) error {
		offIn, offOut := int64(in.OffIn), int64(in.OffOut)
		n, err := unix.CopyFileRange(fd, &offIn, to.FD(), &offOut, int(min(in.Len, 1<<30)), int(in.Flags))
		written = uint32(max(n, 0))
		return err
	})
	return written, code
}
