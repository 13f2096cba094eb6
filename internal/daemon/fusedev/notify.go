package fusedev

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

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
	// The kernel refuses a message about a node or a name that it does not have, and then has nothing to drop.
	_, _ = unix.Writev(c.fd, parts)
}

// DropAttributes makes the kernel forget a node's attributes and ACL. It never waits.
func (c *Conn) DropAttributes(node uint64) {
	notify(c, fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: node, Off: -1}, "")
}

// DropPages makes the kernel write back and drop a node's pages. The calling thread may have to
// wait for this very daemon, and cannot be killed meanwhile. So it is the last resort, after
// package selfclient.
func (c *Conn) DropPages(node uint64) {
	unmark := proc.MarkClient()
	defer unmark()
	notify(c, fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: node}, "")
}

// DropName makes the kernel look a name up again. It may wait as DropPages does.
func (c *Conn) DropName(parent uint64, name string) {
	unmark := proc.MarkClient()
	defer unmark()
	notify(c, fuse.NOTIFY_INVAL_ENTRY, fuse.NotifyInvalEntryOut{Parent: parent, NameLen: uint32(len(name))}, name)
}
