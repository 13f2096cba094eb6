package passthrough

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/creds"
)

// Package unix lacks these two.
const (
	fsGetXAttr = 0x801c581f // FS_IOC_FSGETXATTR
	fsSetXAttr = 0x401c5820 // FS_IOC_FSSETXATTR
)

// Ioctl implements fuse.RawFileSystem. It passes on the calls of lsattr and chattr, and no other:
// the kernel checks no permission for an ioctl, and the arguments of most are addresses or descriptors.
func (fs *FS) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, input []byte, _ *fuse.IoctlOut, output []byte) fuse.Status {
	h := fs.Handles.Get(in.Fh)
	if h == nil {
		return fuse.EBADF
	}
	call := func() error { return ioctl(h.FD(), in.Cmd, input, output) }
	switch in.Cmd {
	case unix.FS_IOC_GETFLAGS, backing.GetVersion, fsGetXAttr:
		return StatusOf(call())
	case unix.FS_IOC_SETFLAGS, fsSetXAttr:
		return StatusOf(fs.setFlags(&in.InHeader, h, call))
	}
	return fuse.Status(unix.ENOTTY)
}

// setFlags runs a call of chattr with the caller's rights.
func (fs *FS) setFlags(in *fuse.InHeader, h *handles.Handle, call func() error) error {
	defer fs.config.Kernel.DropAttributes(h.Node.ID)
	if !fs.Source.Privileged || creds.Of(&in.Caller).Known {
		return fs.Perms.RunAsCaller(in, call)
	}
	// The kernel lets only the owner get this far, and a caller in a container has no capability here.
	owner := h.Node.Attrs.Rights()
	staleness := fs.Perms.Check(h.Node, h.FD())
	return fs.Perms.Run(in, staleness, &creds.Rights{UID: owner.UID, GID: owner.GID}, call)
}

func ioctl(fd int, cmd uint32, input, output []byte) error {
	var argument [32]byte // struct fsxattr is the largest, with 28
	copy(argument[:], input)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), uintptr(cmd), uintptr(unsafe.Pointer(&argument)))
	if errno != 0 {
		return errno
	}
	copy(output, argument[:])
	return nil
}
