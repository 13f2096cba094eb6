package passthrough

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
)

// This file has the requests on an open file's data, other than writes.

// withHandle runs an operation on a handle. A network source can fail it with EINTR, at a signal
// that the Go runtime has sent for its own ends, so then it runs again.
func (fs *FS) withHandle(fh uint64, op func(*handles.Handle) error) fuse.Status {
	h := fs.Handles.Get(fh)
	if h == nil {
		return fuse.EBADF
	}
	for {
		if err := op(h); err != unix.EINTR {
			return StatusOf(err)
		}
	}
}

// withWriter is withHandle for an operation that changes the data, and so may take room on the disk.
func (fs *FS) withWriter(fh uint64, op func(*handles.Handle) error) fuse.Status {
	return fs.withHandle(fh, func(h *handles.Handle) error {
		err := h.WithWriteAccess(func() error {
			return fs.Perms.WriterRights(h.Node).Do(func() error { return op(h) })
		})
		if err == nil && fs.Source.HasFlag(unix.MS_SYNCHRONOUS) {
			return unix.Fsync(h.FD())
		}
		return err
	})
}

// Read implements fuse.RawFileSystem.
func (fs *FS) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	status := fs.withHandle(in.Fh, func(h *handles.Handle) (err error) {
		n, err = read(h, in, buf)
		return err
	})
	if !status.Ok() {
		return nil, status
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func read(h *handles.Handle, in *fuse.ReadIn, buf []byte) (int, error) {
	// A read without a lock owner is the kernel filling the mount's own pages.
	fillsCache := in.ReadFlags&fuse.READ_LOCKOWNER == 0
	flags := in.Flags
	if fillsCache {
		h.Cache().AddPages(h.FD())
		flags &^= unix.O_DIRECT // a mapping is served from the cache, whatever its descriptor's flags
	}

	pread := func(buf []byte, offset int64) (int, error) {
		return h.Transfer(flags, offset, len(buf), func(fd int) (int, error) { return unix.Pread(fd, buf, offset) })
	}
	n, err := h.Cache().Writeback.Read(buf, int64(in.Offset), fillsCache, pread)
	h.Cache().LimitOriginals()
	if err == nil && n < len(buf) {
		h.Node.Attrs.RecordShortRead(in.Offset + uint64(n))
	}
	return n, err
}

// Fsync implements fuse.RawFileSystem.
func (fs *FS) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.withHandle(in.Fh, func(h *handles.Handle) error {
		if err := h.RetryUnwritten(); err != nil {
			return err
		}
		return Sync(in, h.FD())
	})
}

// Sync makes the system call that a request asks for, fsync or fdatasync.
func Sync(in *fuse.FsyncIn, fd int) error {
	const dataOnly = 1 // FUSE_FSYNC_FDATASYNC
	if in.FsyncFlags&dataOnly != 0 {
		return unix.Fdatasync(fd)
	}
	return unix.Fsync(fd)
}

// Fallocate implements fuse.RawFileSystem.
func (fs *FS) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	offset := int64(in.Offset)
	length := int64(in.Length)
	return fs.withWriter(in.Fh, func(h *handles.Handle) error {
		allocate := func() error { return unix.Fallocate(h.FD(), in.Mode, offset, length) }
		if in.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) == 0 {
			return allocate()
		}
		return h.Cache().Writeback.Replace(offset, offset+length, allocate)
	})
}

// Lseek implements fuse.RawFileSystem. The kernel sends it only for SEEK_DATA and SEEK_HOLE.
func (fs *FS) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return fs.withHandle(in.Fh, func(h *handles.Handle) error {
		// The place of data that is still unwritten would be taken for a hole.
		if err := h.RetryUnwritten(); err != nil {
			return err
		}
		offset, err := unix.Seek(h.FD(), int64(in.Offset), int(in.Whence))
		out.Offset = uint64(offset)
		return err
	})
}

// CopyFileRange implements fuse.RawFileSystem.
func (fs *FS) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (written uint32, status fuse.Status) {
	from := fs.Handles.Get(in.FhIn)
	if from == nil {
		return 0, fuse.EBADF
	}
	// The copy goes from one backing file to the other, so neither may lack anything.
	for _, fh := range []uint64{in.FhIn, in.FhOut} {
		if status := fs.withHandle(fh, (*handles.Handle).RetryUnwritten); !status.Ok() {
			return 0, status
		}
	}

	const maxLength = 1 << 30 // the reply has 32 bits for the count
	status = fs.withWriter(in.FhOut, func(to *handles.Handle) error {
		fromOffset := int64(in.OffIn)
		toOffset := int64(in.OffOut)
		n, err := unix.CopyFileRange(from.FD(), &fromOffset, to.FD(), &toOffset, int(min(in.Len, maxLength)), int(in.Flags))
		written = uint32(max(n, 0))
		return err
	})
	return written, status
}
