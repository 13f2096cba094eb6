package passthrough

import (
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Write implements fuse.RawFileSystem.
func (fs *FS) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (written uint32, code fuse.Status) {
	h := fs.Handle(in.Fh)
	if h == nil {
		return 0, fuse.EBADF
	}
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		if err := fs.dropPrivileges(h.node, h.FD(), &in.Caller); err != nil {
			return 0, status(err)
		}
	}
	if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		defer fs.writing(h)()
		return uint32(len(data)), fs.changing(in.Fh, func(h *Handle) error { return fs.writeBack(h, data, int64(in.Offset)) })
	}

	if h.bypasses { // it passes the pages by, as an outsider's write does
		defer fs.dropRacingPages(h)
	} else {
		fs.notePages(h)
		defer fs.writing(h)()
	}
	write := fs.writeAt
	if fs.Appends(h, in) {
		write = fs.append
	}
	code = fs.changing(in.Fh, func(h *Handle) error {
		n, err := h.state.writeback.Write(data, int64(in.Offset), func(data []byte, _ int64) (int, error) { return write(h, in, data) })
		written = uint32(n)
		return err
	})
	if written > 0 {
		fs.mu.Lock()
		h.node.sized = max(h.node.sized, in.Offset+uint64(written))
		fs.mu.Unlock()
	}
	return written, code
}

// Appends reports whether a write goes to the end of the file, wherever the kernel thinks that is.
//
// The request has the descriptor's flags, and not those of pwritev2. For an append, its offset is the size that the
// kernel last heard of. So where the offset is the true size, either answer serves, and otherwise the call itself is asked.
func (fs *FS) Appends(h *Handle, in *fuse.WriteIn) bool {
	opened := in.Flags&unix.O_APPEND != 0
	fs.mu.Lock()
	withinFile := in.Offset < h.node.sized
	fs.mu.Unlock()
	if in.WriteFlags&fuse.WRITE_CACHE != 0 || withinFile && !opened {
		return false
	}
	var st unix.Statx_t
	err := unix.Statx(h.FD(), "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_SIZE, &st)
	if err != nil || st.Size == in.Offset {
		return opened
	}

	number, args, known := proc.CurrentSyscall(int(in.Pid))
	switch {
	case known && number == unix.SYS_PWRITEV2:
		flags := args[5]
		return flags&unix.RWF_APPEND != 0 || opened && flags&unix.RWF_NOAPPEND == 0
	case known && slices.Contains([]int{unix.SYS_WRITE, unix.SYS_WRITEV, unix.SYS_PWRITE64, unix.SYS_PWRITEV}, number):
		return opened
	}
	return opened && !withinFile
}

// syncFlags returns the flags of pwritev2 for a write that has to be on the disk when it returns.
// After a write through its cache, the kernel asks for that by itself.
func syncFlags(h *Handle, in *fuse.WriteIn) int {
	switch {
	case !h.bypasses:
		return 0
	case in.Flags&unix.O_SYNC == unix.O_SYNC:
		return unix.RWF_SYNC
	case in.Flags&unix.O_DSYNC != 0:
		return unix.RWF_DSYNC
	}
	return 0
}

func (fs *FS) pwrite(h *Handle, in *fuse.WriteIn, data []byte, flags int) (int, error) {
	offset := int64(in.Offset)
	return fs.transfer(h, in.Flags, offset, len(data), func(fd int) (int, error) {
		return unix.Pwritev2(fd, [][]byte{data}, offset, flags|syncFlags(h, in))
	})
}

func (fs *FS) writeAt(h *Handle, in *fuse.WriteIn, data []byte) (int, error) {
	if in.Flags&unix.O_APPEND != 0 && isAppendOnly(h.FD()) {
		return 0, unix.EPERM // the answer to RWF_NOAPPEND there
	}
	return fs.pwrite(h, in, data, 0)
}

func isAppendOnly(fd int) bool {
	st, _ := statFD(fd)
	return st.Attributes&unix.STATX_ATTR_APPEND != 0
}

// append is a step, since it must not be made twice.
func (fs *FS) append(h *Handle, in *fuse.WriteIn, data []byte) (written int, err error) {
	step := fs.stepOf(&in.InHeader, func(size uint64) bool {
		written = fs.appended(h, size, data)
		return written == len(data)
	})
	if step.taken && in.Flags&unix.O_DSYNC != 0 {
		return written, unix.Fsync(h.FD()) // the last server may have died before the data was on the disk
	}
	if step.taken {
		return written, nil
	}
	err = step.take(step.sizeOf(h.FD())-uint64(written), func() error {
		n, err := fs.pwrite(h, in, data[written:], unix.RWF_APPEND)
		written += max(n, 0)
		return err
	})
	return written, err
}
