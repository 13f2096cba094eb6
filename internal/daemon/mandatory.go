package daemon

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// mandatoryFS is the filesystem of a mount with --mandatory. It works out which bytes each operation
// touches, and lets the locks judge those.
//
// It refuses and never waits: the kernel holds the inode's lock during a write, so a write that
// waited would block the very holder that it waits for.
type mandatoryFS struct{ *filesystem }

var _ fuse.RawFileSystem = (*mandatoryFS)(nil)

// rangeAt returns so many bytes from an offset. With a length of 0, the range's End is before its Start.
func rangeAt(offset, length uint64) table.Range {
	offset = min(offset, table.Infinity)
	length = min(length, table.Infinity-offset)
	return table.Range{Start: int64(offset), End: int64(offset+length) - 1}
}

// sizeOf returns 0 if it fails, and the operation then fails too.
func sizeOf(fd int) uint64 {
	var st unix.Stat_t
	_ = unix.Fstat(fd, &st)
	return uint64(st.Size)
}

// enforcedHandle returns a handle if its file's locks are mandatory, and otherwise nil.
func (m *mandatoryFS) enforcedHandle(fh uint64) *handles.Handle {
	h := m.files.Handles.Get(fh)
	if h == nil || !m.files.Nodes.IsEnforced(h.Node.ID) {
		return nil
	}
	return h
}

func (m *mandatoryFS) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (result fuse.ReadResult, status fuse.Status) {
	h := m.enforcedHandle(in.Fh)
	// A read without a lock owner is the kernel filling its cache, for a private mapping or a splice.
	// From there the data would be served unchecked.
	fillsCache := in.ReadFlags&fuse.READ_LOCKOWNER == 0
	switch {
	case h == nil:
		return m.filesystem.Read(cancel, in, buf)
	case fillsCache && h.Bypasses():
		return nil, fuse.EINVAL
	case fillsCache: // the handle was opened before the file had an enforced name
		return m.filesystem.Read(cancel, in, buf)
	}

	access := locks.Access{Thread: int(in.Pid), Handle: h, Range: rangeAt(in.Offset, uint64(in.Size)), Type: table.Read}
	status = m.run(access, func() (status fuse.Status) {
		result, status = m.filesystem.Read(cancel, in, buf)
		return status
	})
	return result, status
}

func (m *mandatoryFS) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (written uint32, status fuse.Status) {
	h := m.enforcedHandle(in.Fh)
	// A write-back can only come from a mapping that is older than the enforced name.
	if h == nil || in.WriteFlags&fuse.WRITE_CACHE != 0 {
		return m.filesystem.Write(cancel, in, data)
	}
	offset := in.Offset
	if m.files.IsAppend(in) {
		offset = sizeOf(h.FD())
	}

	access := locks.Access{Thread: int(in.Pid), Handle: h, Range: rangeAt(offset, uint64(len(data))), Type: table.Write}
	status = m.run(access, func() (status fuse.Status) {
		written, status = m.filesystem.Write(cancel, in, data)
		return status
	})
	return written, status
}

// SetAttr treats a truncate as a write of the bytes between the old size and the new.
func (m *mandatoryFS) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	setAttr := func() fuse.Status { return m.filesystem.SetAttr(cancel, in, out) }
	newSize, truncates := in.GetSize()
	if !truncates || !m.files.Nodes.IsEnforced(in.NodeId) {
		return setAttr()
	}

	access := locks.Access{Thread: int(in.Pid), Node: in.NodeId, Type: table.Write}
	var oldSize uint64
	if fh, hasHandle := in.GetFh(); hasHandle {
		access.Handle = m.files.Handles.Get(fh)
	}
	status := m.files.WithFD(&in.InHeader, func(fd int) error {
		oldSize = sizeOf(fd)
		return nil
	})
	if !status.Ok() {
		return status
	}
	start := min(oldSize, newSize)
	access.Range = rangeAt(start, max(oldSize, newSize)-start)
	if oldSize == newSize {
		return setAttr() // it touches no byte
	}
	if access.Handle != nil {
		return m.run(access, setAttr)
	}
	failure := m.files.WithFD(&in.InHeader, func(pathFD int) (err error) {
		// An O_PATH descriptor cannot tell which table the file has.
		access.FD, err = unix.Open(proc.FDPath(pathFD), unix.O_WRONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		return err
	})
	if !failure.Ok() {
		return failure
	}
	defer unix.Close(access.FD)
	return m.run(access, setAttr)
}

func (m *mandatoryFS) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	allocate := func() fuse.Status { return m.filesystem.Fallocate(cancel, in) }
	h := m.enforcedHandle(in.Fh)
	if h == nil || in.Mode == unix.FALLOC_FL_KEEP_SIZE { // that mode changes no byte
		return allocate()
	}
	at := rangeAt(in.Offset, in.Length)
	if in.Mode == 0 { // that mode only adds zeros at the end, as a truncate does
		at.Start = int64(sizeOf(h.FD()))
	}
	return m.run(locks.Access{Thread: int(in.Pid), Handle: h, Range: at, Type: table.Write}, allocate)
}

func (m *mandatoryFS) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (written uint32, status fuse.Status) {
	// Callers ask for far more than the file has, and a lock past that must not refuse them.
	if from := m.files.Handles.Get(in.FhIn); from != nil {
		size := sizeOf(from.FD())
		in.Len = min(in.Len, size-min(size, in.OffIn))
	}
	copyRange := func() (status fuse.Status) {
		written, status = m.filesystem.CopyFileRange(cancel, in)
		return status
	}
	checkWriteAndCopy := func() fuse.Status {
		return m.runIfAllowed(&in.InHeader, in.FhOut, rangeAt(in.OffOut, in.Len), table.Write, copyRange)
	}
	status = m.runIfAllowed(&in.InHeader, in.FhIn, rangeAt(in.OffIn, in.Len), table.Read, checkWriteAndCopy)
	return written, status
}

// runIfAllowed runs op if a handle's file is not enforced, or the range is the caller's to use.
func (m *mandatoryFS) runIfAllowed(in *fuse.InHeader, fh uint64, at table.Range, typ table.Type, op func() fuse.Status) fuse.Status {
	h := m.enforcedHandle(fh)
	if h == nil {
		return op()
	}
	return m.run(locks.Access{Thread: int(in.Pid), Handle: h, Range: at, Type: typ}, op)
}

// run is locks.Manager.RunAccess in go-fuse's terms.
func (m *mandatoryFS) run(access locks.Access, op func() fuse.Status) fuse.Status {
	return fuse.Status(m.locks.RunAccess(access, func() unix.Errno { return unix.Errno(op()) }))
}
