package device

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	iocBackingOpen  = 0x4010e501
	iocBackingClose = 0x4004e502
)

// OpenBacking lets the kernel reach a file without the daemon, and returns its id for that.
func (c *Conn) OpenBacking(fd int) (int32, error) {
	backing := fuse.BackingMap{Fd: int32(fd)}
	id, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(c.fd), iocBackingOpen, uintptr(unsafe.Pointer(&backing)))
	if errno != 0 {
		return 0, errno
	}
	return int32(id), nil
}

// CloseBacking undoes OpenBacking.
func (c *Conn) CloseBacking(id int32) {
	_ = unix.IoctlSetPointerInt(c.fd, iocBackingClose, int(id))
}

// Invalidate makes the kernel forget a node's attributes, and with data also
// write back and drop its cached pages.
func (c *Conn) Invalidate(node uint64, data bool) {
	message := struct {
		fuse.OutHeader
		fuse.NotifyInvalInodeOut
	}{fuse.OutHeader{Status: -fuse.NOTIFY_INVAL_INODE}, fuse.NotifyInvalInodeOut{Ino: node, Off: -1}}
	message.OutHeader.Length = uint32(unsafe.Sizeof(message))
	if data {
		message.Off = 0
	}
	_, _, _ = unix.Syscall(unix.SYS_WRITE, uintptr(c.fd), uintptr(unsafe.Pointer(&message)), unsafe.Sizeof(message))
}
