package passthrough

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/creds"
)

// The calls of lsattr and chattr. No other is passed on: the kernel checks no
// permission for an ioctl, and the arguments of most are addresses or descriptors.
const (
	getAttributes = 0x801c581f // FS_IOC_FSGETXATTR
	setAttributes = 0x401c5820 // FS_IOC_FSSETXATTR
)

// Ioctl implements fuse.RawFileSystem.
func (fs *FS) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, input []byte, _ *fuse.IoctlOut, output []byte) fuse.Status {
	h := fs.Handle(in.Fh)
	if h == nil {
		return fuse.EBADF
	}
	var argument [32]byte
	copy(argument[:], input)
	call := func() error {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(h.FD()), uintptr(in.Cmd), uintptr(unsafe.Pointer(&argument))); errno != 0 {
			return errno
		}
		copy(output, argument[:])
		return nil
	}
	switch in.Cmd {
	case unix.FS_IOC_GETFLAGS, backing.GetVersion, getAttributes:
		return status(call())
	case unix.FS_IOC_SETFLAGS, setAttributes:
	default:
		return fuse.Status(unix.ENOTTY)
	}
	defer fs.config.Kernel.DropAttributes(h.node.id)
	if !fs.privileged || creds.Of(&in.Caller).Known {
		return status(fs.asCaller(&in.InHeader, call))
	}
	// The kernel lets only the owner get this far, and a caller in a container has no capability here.
	owner := fs.toldRights(h.node)
	return status(fs.guard(&in.InHeader, fs.doubtOf(h.node, h.FD()), &creds.Rights{UID: owner.uid, GID: owner.gid}, call))
}
