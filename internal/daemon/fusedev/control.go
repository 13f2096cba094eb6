package fusedev

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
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

// CloseStrayBackings closes the latest ids that are not in use, which a server that died in mid-open has left. The kernel deals them in order.
func (c *Conn) CloseStrayBackings(inUse map[int32]bool) {
	const latest = 2 * perLane
	fd, err := unix.MemfdCreate("rlfs", unix.MFD_CLOEXEC)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	next, _ := c.OpenBacking(fd)
	for id := next; id > max(next-latest, 0); id-- {
		if !inUse[id] {
			c.CloseBacking(id)
		}
	}
}

// notify sends the kernel a message, with a name if that is not empty.
func notify[Body any](c *Conn, kind int32, body Body, name string) {
	message := struct {
		header fuse.OutHeader
		body   Body
	}{fuse.OutHeader{Status: -kind}, body}
	parts := [][]byte{unsafe.Slice((*byte)(unsafe.Pointer(&message)), unsafe.Sizeof(message))}
	message.header.Length = uint32(len(parts[0]))
	if name != "" {
		parts = append(parts, append([]byte(name), 0))
		message.header.Length += uint32(len(name) + 1)
	}
	_, _ = unix.Writev(c.fd, parts)
}

// DropAttributes makes the kernel forget a node's attributes and ACL. It never waits.
func (c *Conn) DropAttributes(node uint64) {
	notify(c, fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: node, Off: -1}, "")
}

// DropPages makes the kernel write back and drop a node's pages. It may wait for
// this very daemon, and then cannot be killed: see package client for the better way.
func (c *Conn) DropPages(node uint64) {
	defer proc.MarkClient()()
	notify(c, fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: node}, "")
}

// DropName makes the kernel look a name up again. It may wait as DropPages does.
func (c *Conn) DropName(parent uint64, name string) {
	defer proc.MarkClient()()
	notify(c, fuse.NOTIFY_INVAL_ENTRY, fuse.NotifyInvalEntryOut{Parent: parent, NameLen: uint32(len(name))}, name)
}

func (c *Conn) noteGreeting(request []byte) {
	greeting, _ := statelog.Cut[fuse.InitIn](request)
	c.offered.Store(greeting.Flags64())
}

// Offers reports whether the kernel has a feature, such as fuse.CAP_PASSTHROUGH.
func (c *Conn) Offers(capability uint64) bool { return c.offered.Load()&capability != 0 }

// trimIoctl returns the size of a reply. The number of FS_IOC_GETVERSION promises a long, and go-fuse
// sends as much. But filesystems give an int, and callers make room for no more.
func trimIoctl(request, reply []byte) int {
	const size = outHeaderSize + int(unsafe.Sizeof(fuse.IoctlOut{})) + 4
	if headerOf(request).Opcode != opIoctl || len(reply) <= size || (*fuse.IoctlIn)(unsafe.Pointer(&request[0])).Cmd != backing.GetVersion {
		return len(reply)
	}
	(*fuse.OutHeader)(unsafe.Pointer(&reply[0])).Length = uint32(size)
	return size
}
