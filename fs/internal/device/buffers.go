package device

import "golang.org/x/sys/unix"

const (
	// MaxIO is the largest read or write in one request.
	MaxIO = 1 << 20
	// bufferSize leaves room for headers.
	bufferSize   = MaxIO + 4096
	spareBuffers = 3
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
	return &buffers{mem, mem[:bufferSize], mem[bufferSize:]}
}

func (c *Conn) giveBack(buf *buffers) {
	select {
	case c.buffers <- buf:
	default:
		_ = unix.Munmap(buf.mem)
	}
}
