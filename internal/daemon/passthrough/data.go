package passthrough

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

// transfer moves so many bytes at an offset, by the flags that the program's file has now.
func (fs *FS) transfer(h *Handle, flags uint32, offset int64, size int, move func(fd int) (int, error)) (int, error) {
	if flags&unix.O_DIRECT != 0 {
		if direct, err := fs.directOf(h); err == nil {
			defer direct.drop()
			n, err := move(direct.fd)
			// The kernel cuts a large transfer where the caller's pages end, which need not suit a disk with large sectors.
			const sector = 512
			if err != unix.EINVAL || offset%sector != 0 || size%sector != 0 {
				return n, err
			}
		}
	}
	return fs.onDataDescriptor(h, move)
}

// directOf returns the handle's descriptor with O_DIRECT, which the caller drops.
func (fs *FS) directOf(h *Handle) (*ref, error) {
	h.directMu.Lock()
	defer h.directMu.Unlock()
	if h.direct == nil {
		fd, err := fs.reopenOwn(h.FD(), h.flags|unix.O_DIRECT)
		if err != nil {
			return nil, err
		}
		h.direct = newRef(fd)
	}
	return h.direct.share(), nil
}

// Read implements fuse.RawFileSystem.
func (fs *FS) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	if code := fs.through(in.Fh, func(h *Handle) (err error) {
		cached := in.ReadFlags&fuse.READ_LOCKOWNER == 0
		if cached {
			fs.notePages(h)
		}
		flags := in.Flags
		if cached {
			flags &^= unix.O_DIRECT // a mapping is served from the cache, whatever its descriptor's flags
		}
		n, err = h.state.writeback.Read(buf, int64(in.Offset), cached, func(buf []byte, offset int64) (int, error) {
			return fs.transfer(h, flags, offset, len(buf), func(fd int) (int, error) { return unix.Pread(fd, buf, offset) })
		})
		if err == nil && n < len(buf) {
			fs.sawEnd(h.node, in.Offset+uint64(n))
		}
		return err
	}); !code.Ok() {
		return nil, code
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

// sawEnd follows a short read, at which the kernel may take the file to end there.
func (fs *FS) sawEnd(n *node, end uint64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n.sized = min(n.sized, end)
}

// Fsync implements fuse.RawFileSystem.
func (fs *FS) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	const dataOnly = 1
	return fs.through(in.Fh, func(h *Handle) error {
		if err := fs.retryUnwritten(h); err != nil {
			return err
		}
		if in.FsyncFlags&dataOnly != 0 {
			return fs.witnessed(&in.InHeader, h, unix.Fdatasync)
		}
		return fs.witnessed(&in.InHeader, h, unix.Fsync)
	})
}

// Fallocate implements fuse.RawFileSystem.
func (fs *FS) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	offset := int64(in.Offset)
	length := int64(in.Length)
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
		offIn := int64(in.OffIn)
		offOut := int64(in.OffOut)
		n, err := unix.CopyFileRange(from.FD(), &offIn, to.FD(), &offOut, int(min(in.Len, 1<<30)), int(in.Flags))
		written = uint32(max(n, 0))
		return err
	})
	return written, code
}
