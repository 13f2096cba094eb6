package daemon

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table"
)

// enforcing is the filesystem of a mount with --mandatory. It works out which
// bytes each operation touches, and lets the locks judge those.
//
// It refuses and never waits: the kernel holds the inode's lock during a write,
// so a write that waited would block the very holder it waits for.
type enforcing struct{ *filesystem }

var _ fuse.RawFileSystem = (*enforcing)(nil)

func span(offset, length uint64) table.Range {
	offset = min(offset, table.Infinity)
	return table.Range{Start: int64(offset), End: int64(offset+min(length, table.Infinity-offset)) - 1}
}

func sizeOf(fd int) uint64 {
	var st unix.Stat_t
	_ = unix.Fstat(fd, &st)
	return uint64(st.Size)
}

// police runs op if the handle's file is not enforced, or the range is the caller's to use.
func (e *enforcing) police(in *fuse.InHeader, fh uint64, typ table.Type, touched func(fd int) table.Range, op func() fuse.Status) fuse.Status {
	h := e.Handle(fh)
	if h == nil || !e.Enforced(h.Node()) {
		return op()
	}
	return e.locks.Access(in, h.Node(), fh, touched(h.FD()), typ, op)
}

func (e *enforcing) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (result fuse.ReadResult, code fuse.Status) {
	// A read without a lock owner is the kernel filling its cache, for a private
	// mapping or a splice. From there the data would be served unchecked.
	if h := e.Handle(in.Fh); h != nil && in.ReadFlags&fuse.READ_LOCKOWNER == 0 {
		if h.Bypasses() && e.Enforced(h.Node()) {
			return nil, fuse.EINVAL
		}
		return e.FS.Read(cancel, in, buf) // it was opened before the file had an enforced name
	}
	touched := func(int) table.Range { return span(in.Offset, uint64(in.Size)) }
	code = e.police(&in.InHeader, in.Fh, table.Read, touched, func() (code fuse.Status) {
		result, code = e.FS.Read(cancel, in, buf)
		return code
	})
	return result, code
}

func (e *enforcing) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (written uint32, code fuse.Status) {
	if in.WriteFlags&fuse.WRITE_CACHE != 0 { // from a mapping that is older than the enforced name
		return e.FS.Write(cancel, in, data)
	}
	touched := func(fd int) table.Range {
		if e.Appends(e.Handle(in.Fh), in) {
			return span(sizeOf(fd), uint64(len(data)))
		}
		return span(in.Offset, uint64(len(data)))
	}
	code = e.police(&in.InHeader, in.Fh, table.Write, touched, func() (code fuse.Status) {
		written, code = e.FS.Write(cancel, in, data)
		return code
	})
	return written, code
}

func (e *enforcing) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	op := func() fuse.Status { return e.FS.SetAttr(cancel, in, out) }
	size, truncates := in.GetSize()
	if !truncates {
		return op()
	}
	touched := func(fd int) table.Range {
		old := sizeOf(fd)
		return span(min(old, size), max(old, size)-min(old, size))
	}
	if fh, ok := in.GetFh(); ok {
		return e.police(&in.InHeader, fh, table.Write, touched, op)
	}
	if !e.Enforced(in.NodeId) {
		return op()
	}
	var at table.Range
	if code := e.With(&in.InHeader, func(fd int) error { at = touched(fd); return nil }); !code.Ok() {
		return code
	}
	return e.locks.Access(&in.InHeader, in.NodeId, 0, at, table.Write, op)
}

func (e *enforcing) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	touched := func(fd int) table.Range {
		at := span(in.Offset, in.Length)
		switch in.Mode {
		case unix.FALLOC_FL_KEEP_SIZE: // changes no byte
			return span(0, 0)
		case 0: // adds zeros at the end, as a truncate does
			at.Start = int64(sizeOf(fd))
		}
		return at
	}
	return e.police(&in.InHeader, in.Fh, table.Write, touched, func() fuse.Status { return e.FS.Fallocate(cancel, in) })
}

func (e *enforcing) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (written uint32, code fuse.Status) {
	// Callers ask for far more than the source has.
	if h := e.Handle(in.FhIn); h != nil {
		size := sizeOf(h.FD())
		in.Len = min(in.Len, size-min(size, in.OffIn))
	}
	code = e.police(&in.InHeader, in.FhIn, table.Read, func(int) table.Range { return span(in.OffIn, in.Len) }, func() fuse.Status {
		return e.police(&in.InHeader, in.FhOut, table.Write, func(int) table.Range { return span(in.OffOut, in.Len) }, func() (code fuse.Status) {
			written, code = e.FS.CopyFileRange(cancel, in)
			return code
		})
	})
	return written, code
}
