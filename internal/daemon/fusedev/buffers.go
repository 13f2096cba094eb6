package fusedev

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// MaxIO is the largest read or write in one request.
	MaxIO = 1 << 20
	// The headers end where a page does, so that data can go to and from a file opened with O_DIRECT.
	page       = 4096
	inStart    = page - unsafe.Sizeof(fuse.WriteIn{})
	outStart   = page - unsafe.Sizeof(fuse.OutHeader{})
	bufferSize = MaxIO + 2*page
	// So many unused ones are kept while the mount is busy, and while it is idle.
	busyBuffers, idleBuffers = 32, 3
)

// buffers are mapped outside the heap, so that only the pages in use are
// resident and the collector does not pace itself by them.
type buffers struct{ mem, in, out []byte }

func (c *Conn) borrow() *buffers {
	select {
	case buf := <-c.buffers:
		return buf
	default:
	}
	mem, err := unix.Mmap(-1, 0, 2*bufferSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return <-c.buffers
	}
	return &buffers{mem, mem[inStart:bufferSize], mem[bufferSize+outStart:]}
}

func (c *Conn) giveBack(buf *buffers) {
	select {
	case c.buffers <- buf:
	default:
		_ = unix.Munmap(buf.mem)
	}
}

// trimBuffers leaves so many.
func (c *Conn) trimBuffers(left int) {
	for len(c.buffers) > left {
		select {
		case buf := <-c.buffers:
			_ = unix.Munmap(buf.mem)
		default:
		}
	}
}
