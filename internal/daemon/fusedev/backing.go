package fusedev

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// These are FUSE_DEV_IOC_BACKING_OPEN and FUSE_DEV_IOC_BACKING_CLOSE, from Linux 6.9 on.
const (
	iocBackingOpen  = 0x4010e501
	iocBackingClose = 0x4004e502
)

// OpenBacking registers a file for passthrough, and returns the id by which an open can name it.
// The kernel takes its own reference to the descriptor's description.
func (c *Conn) OpenBacking(fd int) (int32, error) {
	backing := fuse.BackingMap{Fd: int32(fd)}
	id, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(c.fd), iocBackingOpen, uintptr(unsafe.Pointer(&backing)))
	if errno != 0 {
		return 0, errno
	}
	return int32(id), nil
}

// CloseBacking undoes OpenBacking. It does nothing for an id that is not in use, or once the mount has
// ended, when the device's descriptor may be another file's.
func (c *Conn) CloseBacking(id int32) {
	select {
	case <-c.done:
	default:
		_ = unix.IoctlSetPointerInt(c.fd, iocBackingClose, int(id))
	}
}

// ProbeBacking registers an empty file and closes it again, and returns the id that it got.
// It fails where the kernel does not let this daemon use passthrough.
func (c *Conn) ProbeBacking() (int32, error) {
	fd, err := unix.MemfdCreate("rlfs", unix.MFD_CLOEXEC)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	id, err := c.OpenBacking(fd)
	if err == nil {
		c.CloseBacking(id)
	}
	return id, err
}
