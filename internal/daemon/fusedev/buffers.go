package fusedev

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// MaxIO is the largest read or write in one request.
	MaxIO = 1 << 20

	page = 4096
	// RequestOffset is where a request begins in a buffer. The header of a write then ends where a
	// page does, so that its data is aligned for a file opened with O_DIRECT.
	RequestOffset = page - int(unsafe.Sizeof(fuse.WriteIn{}))
	// replyOffset does the same for the data of a read.
	replyOffset = page - OutHeaderSize
	// BufferSize is enough for the largest request or reply, at its offset.
	BufferSize = MaxIO + 2*page

	// The pool keeps busyBuffers unused ones while the mount is busy, and idleBuffers otherwise.
	busyBuffers = 32
	idleBuffers = 3
)

// buffers has room for one request and its reply. The memory is mapped outside the heap, so that
// only the pages in use are resident and the collector does not pace itself by them.
type buffers struct{ mem, in, out []byte }

// A bufferPool has the buffers that nobody is using.
type bufferPool chan *buffers

func (p bufferPool) get() *buffers {
	select {
	case buf := <-p:
		return buf
	default:
	}
	mem, err := unix.Mmap(-1, 0, 2*BufferSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		// Memory is short, so this request waits for another to finish.
		return <-p
	}
	return &buffers{mem, mem[RequestOffset:BufferSize], mem[BufferSize+replyOffset:]}
}

func (p bufferPool) put(buf *buffers) {
	select {
	case p <- buf:
	default:
		_ = unix.Munmap(buf.mem)
	}
}

// shrinkTo unmaps all but so many.
func (p bufferPool) shrinkTo(count int) {
	for len(p) > count {
		select {
		case buf := <-p:
			_ = unix.Munmap(buf.mem)
		default:
		}
	}
}
