package fusedev

import (
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A startupBarrier keeps other processes at the root of a mount that is not yet complete.
//
// A path into the mount begins with a permission check, for which the kernel asks for the root's
// attributes unless it has them. That is the request to hold back. A lookup would not do, since
// it would block the daemon's own lookup of the same name.
type startupBarrier struct {
	raised  atomic.Bool
	lowered chan struct{}
}

// RaiseBarrier makes other processes wait at the mount's root until lower is called, which may be
// done more than once. It must precede [Conn.Start].
func (c *Conn) RaiseBarrier() (lower func()) {
	c.barrier.lowered = make(chan struct{})
	c.barrier.raised.Store(true)
	return sync.OnceFunc(func() {
		c.barrier.raised.Store(false)
		close(c.barrier.lowered)
	})
}

func (b *startupBarrier) covers(in *fuse.InHeader) bool {
	return in.NodeId == fuse.FUSE_ROOT_ID && b.raised.Load()
}

// blocks reports whether a request has to wait. Those of the daemon's own threads pass.
func (b *startupBarrier) blocks(in *fuse.InHeader) bool {
	asksForAttributes := in.Opcode == OpGetAttr || in.Opcode == OpStatx
	return asksForAttributes && b.covers(in) && !proc.HasThread(os.Getpid(), int(in.Pid))
}

// preventCaching edits a reply so that the kernel does not remember the root's attributes. With
// them, it would let the next process pass without asking.
func (b *startupBarrier) preventCaching(in *fuse.InHeader, reply []byte) {
	hasAttributes := in.Opcode == OpGetAttr || in.Opcode == OpSetAttr || in.Opcode == OpStatx
	if hasAttributes && b.covers(in) && len(reply) > OutHeaderSize {
		as[fuse.AttrOut](reply[OutHeaderSize:]).SetTimeout(0) // a StatxOut begins alike
	}
}

// serveAfterBarrier puts a request aside until the barrier is lowered. The request takes no place
// in a limiter, since the daemon's own requests need those places meanwhile.
func (c *Conn) serveAfterBarrier(seq sequence, request []byte) {
	request = slices.Clone(request)
	c.journal.Deferred(HeaderOf(request).Unique)
	c.workers.Go(func() {
		<-c.barrier.lowered
		buf := c.buffers.get()
		defer c.buffers.put(buf)
		c.answerCopy(seq, request, buf)
	})
}
