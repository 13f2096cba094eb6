package statelog

import (
	"math"

	"golang.org/x/sys/unix"
)

// Descriptors are those of earlier servers that nothing has taken yet. Only the goroutine that
// restores a mount uses them.
type Descriptors map[int]bool

// Take takes a descriptor that a record names, and reports whether it was there to take.
func (d Descriptors) Take(fd int) bool {
	found := d[fd]
	delete(d, fd)
	return found
}

// Close closes the rest, which is whatever a request had opened when its server died. Those that
// were taken become close-on-exec again.
func (d Descriptors) Close() {
	for fd := range d {
		_ = unix.Close(fd)
	}
	clear(d)
	_ = unix.CloseRange(3, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC)
}
