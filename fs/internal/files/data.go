package files

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// through runs an operation on a handle.
func (fs *FS) through(fh uint64, op func(h *Handle) error) fuse.Status {
	h := fs.Handle(fh)
	if h == nil {
		return fuse.EBADF
	}
	for {
		if err := op(h); err != unix.EINTR {
			return status(err)
		}
	}
}

// changing is through for an operation that takes room on the disk.
func (fs *FS) changing(fh uint64, op func(h *Handle) error) fuse.Status {
	return fs.through(fh, func(h *Handle) error {
		err := fs.withWriteAccess(h, func() error {
			return fs.asWriter(h.node).Do(func() error { return op(h) })
		})
		if err == nil && fs.has(unix.MS_SYNCHRONOUS) {
			return unix.Fsync(h.FD())
		}
		return err
	})
}

// transfer moves data by the flags that the program's file has now. Direct I/O
// that the backing file cannot take, as when the kernel has cut it up, goes through its cache.
func (fs *FS) transfer(h *Handle, flags uint32, move func(fd int) (int, error)) (int, error) {
	if flags&unix.O_DIRECT == 0 {
		return move(h.FD())
	}
	if direct := fs.directOf(h); direct != nil {
		defer direct.drop()
		if n, err := move(direct.fd); err != unix.EINVAL {
			return n, err
		}
	}
	return move(h.FD())
}

// directOf returns the handle's descriptor with O_DIRECT, which the caller drops, or nil.
func (fs *FS) directOf(h *Handle) *ref {
	h.directMu.Lock()
	defer h.directMu.Unlock()
	if h.direct == nil {
		fd, err := fs.reopen(h.FD(), h.flags|unix.O_DIRECT)
		if err != nil {
			return nil
		}
		h.direct = newRef(fd)
	}
	return h.direct.share()
}

// Read implements fuse.RawFileSystem.
func (fs *FS) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	if code := fs.through(in.Fh, func(h *Handle) (err error) {
		cached := in.ReadFlags&fuse.READ_LOCKOWNER == 0
		if cached {
			fs.notePages(h)
		}
		n, err = h.state.writeback.Read(buf, int64(in.Offset), cached, func(buf []byte, offset int64) (int, error) {
			return fs.transfer(h, in.Flags, func(fd int) (int, error) { return unix.Pread(fd, buf, offset) })
		})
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
	if h := fs.Handle(in.Fh); h != nil && in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		if err := fs.dropPrivileges(h.node, h.FD(), &in.Caller); err != nil {
			return 0, status(err)
		}
	}
	code = fs.changing(in.Fh, func(h *Handle) error {
		if in.WriteFlags&fuse.WRITE_CACHE != 0 {
			defer fs.writing(h)()
			written = uint32(len(data))
			return fs.writeBack(h, data, int64(in.Offset))
		}
		if !h.bypasses { // otherwise it passes the pages by, as an outsider's does
			fs.notePages(h)
			defer fs.writing(h)()
		}
		n, err := h.state.writeback.Write(data, int64(in.Offset), func([]byte, int64) (int, error) { return fs.write(h, in, data) })
		written = uint32(n)
		if written > 0 {
			fs.mu.Lock()
			defer fs.mu.Unlock()
			h.node.sized = max(h.node.sized, in.Offset+uint64(written))
		}
		return err
	})
	return written, code
}

func (fs *FS) write(h *Handle, in *fuse.WriteIn, data []byte) (written int, err error) {
	if !Appends(in) {
		return fs.transfer(h, in.Flags, func(fd int) (int, error) { return unix.Pwrite(fd, data, int64(in.Offset)) })
	}
	step := fs.stepOf(&in.InHeader, func(size uint64) bool {
		written = fs.appended(h, size, data)
		return written == len(data)
	})
	if step.taken {
		return written, fs.syncIfDue(h)
	}
	err = step.take(step.sizeOf(h.FD())-uint64(written), func() error {
		rest := [][]byte{data[written:]}
		n, err := fs.transfer(h, in.Flags, func(fd int) (int, error) { return unix.Pwritev2(fd, rest, int64(in.Offset), unix.RWF_APPEND) })
		written += max(n, 0)
		return err
	})
	return written, err
}

// syncIfDue finishes a write with O_SYNC, whose server may have died before the data was on the disk.
func (fs *FS) syncIfDue(h *Handle) error {
	if h.flags&unix.O_DSYNC != 0 {
		return unix.Fsync(h.FD())
	}
	return nil
}

// Fsync implements fuse.RawFileSystem.
func (fs *FS) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	const dataOnly = 1
	return fs.through(in.Fh, func(h *Handle) error {
		if err := fs.retryUnwritten(h); err != nil {
			return err
		} else if in.FsyncFlags&dataOnly != 0 {
			return fs.witnessed(&in.InHeader, h, unix.Fdatasync)
		}
		return fs.witnessed(&in.InHeader, h, unix.Fsync)
	})
}

// Fallocate implements fuse.RawFileSystem.
func (fs *FS) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	offset, length := int64(in.Offset), int64(in.Length)
	return fs.changing(in.Fh, func(h *Handle) error {
		allocate := func() error { return unix.Fallocate(h.FD(), in.Mode, offset, length) }
		if in.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) == 0 {
			return allocate()
		}
		return h.state.writeback.Replace(offset, offset+length, allocate)
	})
}

// Lseek implements fuse.RawFileSystem.
func (fs *FS) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return fs.through(in.Fh, func(h *Handle) error {
		if err := fs.retryUnwritten(h); err != nil { // or its place would be taken for a hole
			return err
		}
		offset, err := unix.Seek(h.FD(), int64(in.Offset), int(in.Whence))
		out.Offset = uint64(offset)
		return err
	})
}

// CopyFileRange implements fuse.RawFileSystem.
func (fs *FS) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (written uint32, code fuse.Status) {
	from := fs.Handle(in.FhIn)
	if from == nil {
		return 0, fuse.EBADF
	}
	// The copy goes from one backing file to the other, so neither may lack anything.
	for _, fh := range []uint64{in.FhIn, in.FhOut} {
		if code := fs.through(fh, fs.retryUnwritten); !code.Ok() {
			return 0, code
		}
	}
	code = fs.changing(in.FhOut, func(to *Handle) error {
		offIn, offOut := int64(in.OffIn), int64(in.OffOut)
		n, err := unix.CopyFileRange(from.FD(), &offIn, to.FD(), &offOut, int(min(in.Len, 1<<30)), int(in.Flags))
		written = uint32(max(n, 0))
		return err
	})
	return written, code
}
