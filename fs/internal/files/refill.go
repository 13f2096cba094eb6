package files

import (
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs/internal/client"
)

// A file that keeps changing loses its pages at each sweep, and random reads bring them back
// at a request each. When those have cost what reading the whole file would, a client reads it.

const (
	// A request for a page costs about as much as this many bytes of a large one.
	bytesPerMiss = 64 << 10
	leastMisses  = 64
	// A larger file would hardly be read before the next sweep.
	maxRefill   = 256 << 20
	refillChunk = 128 << 10
)

// A refill is such a read under way.
type refill struct {
	stopped atomic.Bool
	done    chan struct{}
}

// missed counts a read of so many bytes that the kernel's cache could not serve.
func (fs *FS) missed(h *Handle, size int) {
	// A client's reads would have to wait for enforced locks.
	if size >= bytesPerMiss || !h.state.renewed.Load() || fs.config.Enforced != nil {
		return
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	p := fs.paged[h.node]
	if p == nil || p.latest.size > maxRefill {
		return
	}
	p.misses++
	if p.misses != max(leastMisses, int(p.latest.size/bytesPerMiss)) {
		return
	}
	if r := (&refill{done: make(chan struct{})}); h.state.refill.CompareAndSwap(nil, r) {
		fs.background.Go(func() {
			defer close(r.done)
			defer h.state.refill.Store(nil)
			fs.readWhole(h, func() bool {
				fs.mu.Lock()
				defer fs.mu.Unlock()
				return !r.stopped.Load() && fs.paged[h.node] == p && fs.handles[h.ID] == h
			})
		})
	}
}

func (fs *FS) readWhole(h *Handle, wanted func() bool) {
	fs.byAlias(h.node, func(name string) {
		fd, err := unix.Open(name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			return
		}
		defer unix.Close(fd)
		for buf, left := make([]byte, refillChunk), maxRefill; left > 0 && wanted(); left -= len(buf) {
			if n, _ := unix.Read(fd, buf); n < len(buf) {
				return
			}
		}
	})
}

// stopRefill precedes the answer to a close, after which the program may expect to unmount.
func (fs *FS) stopRefill(in *fuse.InHeader, h *Handle) {
	r := h.state.refill.Load()
	if r == nil || client.Is(in.Pid) {
		return
	}
	r.stopped.Store(true)
	fs.config.Kernel.Yield()
	select {
	case <-r.done:
	case <-time.After(dropPatience):
	}
}
