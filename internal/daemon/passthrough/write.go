package passthrough

import (
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Write implements fuse.RawFileSystem.
func (fs *FS) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	if fs.IsAppend(in) {
		return fs.Append(in, data)
	}
	return fs.WriteAt(in, data)
}

// WriteAt is Write for a request that IsAppend does not hold for.
func (fs *FS) WriteAt(in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	return fs.write(in, data, false)
}

// Append is Write for a request that IsAppend holds for.
func (fs *FS) Append(in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	return fs.write(in, data, true)
}

func (fs *FS) write(in *fuse.WriteIn, data []byte, appends bool) (written uint32, status fuse.Status) {
	h := fs.Handles.Get(in.Fh)
	if h == nil {
		return 0, fuse.EBADF
	}
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		if err := fs.Perms.ClearSetID(h.Node, h.FD(), &in.Caller); err != nil {
			return 0, StatusOf(err)
		}
	}
	if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		return fs.writePages(h, in, data)
	}

	if h.Bypasses() {
		defer h.Cache().AfterBypassingWrite()
	} else {
		h.Cache().AddPages(h.FD())
		ownWrite := h.Cache().BeginWrite(h.FD())
		defer ownWrite.End()
	}
	write := func(data []byte, _ int64) (int, error) { return pwrite(h, in, data, appends) }
	status = fs.withWriter(in.Fh, func(h *handles.Handle) error {
		n, err := h.Cache().Writeback.Write(data, int64(in.Offset), write)
		written = uint32(n)
		return err
	})
	h.Cache().LimitOriginals()
	if written > 0 {
		h.Node.Attrs.RecordWrite(in.Offset + uint64(written))
	}
	return written, status
}

// writePages takes the kernel's write-back of pages that a mapping has changed.
func (fs *FS) writePages(h *handles.Handle, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	ownWrite := h.Cache().BeginWrite(h.FD())
	defer ownWrite.End()
	status := fs.withWriter(in.Fh, func(h *handles.Handle) error { return h.WritePages(data, int64(in.Offset)) })
	return uint32(len(data)), status
}

// pwrite makes the system call of a program's own write.
func pwrite(h *handles.Handle, in *fuse.WriteIn, data []byte, appends bool) (int, error) {
	flags := syncFlags(h, in)
	if appends {
		flags |= unix.RWF_APPEND
	} else if in.Flags&unix.O_APPEND != 0 {
		// The program has used RWF_NOAPPEND, which an append-only file refuses.
		st, _ := source.Stat(h.FD())
		if source.IsAppendOnly(&st) {
			return 0, unix.EPERM
		}
	}
	offset := int64(in.Offset)
	return h.Transfer(in.Flags, offset, len(data), func(fd int) (int, error) {
		return unix.Pwritev2(fd, [][]byte{data}, offset, flags)
	})
}

// syncFlags returns the flags of pwritev2 for a write that has to be on the disk when it returns.
// After a write through its own pages, the kernel sends an FSYNC instead.
func syncFlags(h *handles.Handle, in *fuse.WriteIn) int {
	switch {
	case !h.Bypasses():
		return 0
	case in.Flags&unix.O_SYNC == unix.O_SYNC:
		return unix.RWF_SYNC
	case in.Flags&unix.O_DSYNC != 0:
		return unix.RWF_DSYNC
	}
	return 0
}

// IsAppend reports whether a write goes to the end of the file, wherever the kernel thinks that is.
//
// The request has the descriptor's flags, but not RWF_APPEND or RWF_NOAPPEND. For an append, its
// offset is the size that the kernel last heard of. So where the offset is the true size, either
// answer serves. Otherwise the caller's system call itself is looked at.
func (fs *FS) IsAppend(in *fuse.WriteIn) bool {
	h := fs.Handles.Get(in.Fh)
	if h == nil || in.WriteFlags&fuse.WRITE_CACHE != 0 {
		return false
	}
	openedToAppend := in.Flags&unix.O_APPEND != 0
	withinFile := in.Offset < h.Node.Attrs.MinSize()
	if withinFile && !openedToAppend {
		return false
	}
	var st unix.Statx_t
	err := unix.Statx(h.FD(), "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_SIZE, &st)
	if err != nil || st.Size == in.Offset {
		return openedToAppend
	}

	// The caller of an asynchronous write may never sleep.
	call, known := proc.CurrentSyscall(int(in.Pid))
	switch {
	case known && call.Number == unix.SYS_PWRITEV2:
		flags := call.Args[5]
		return flags&unix.RWF_APPEND != 0 || openedToAppend && flags&unix.RWF_NOAPPEND == 0
	case known && slices.Contains([]int{unix.SYS_WRITE, unix.SYS_WRITEV, unix.SYS_PWRITE64, unix.SYS_PWRITEV}, call.Number):
		return openedToAppend
	}
	return openedToAppend && !withinFile
}
