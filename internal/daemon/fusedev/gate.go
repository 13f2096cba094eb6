package fusedev

import (
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A gate keeps other processes at the root of a mount that is not yet complete.
//
// A path into the mount begins with a permission check, for which the kernel asks for the root's attributes
// unless it has them. That request is the one to hold: a held lookup would block the daemon's own of that name.
type gate struct {
	shut   atomic.Bool
	opened chan struct{}
}

// Shut precedes Start. Other processes then wait at the root until open is called, which may be done more than once.
func (c *Conn) Shut() (open func()) {
	c.gate.opened = make(chan struct{})
	c.gate.shut.Store(true)
	return sync.OnceFunc(func() {
		c.gate.shut.Store(false)
		close(c.gate.opened)
	})
}

func (g *gate) guards(in *fuse.InHeader) bool { return in.NodeId == fuse.FUSE_ROOT_ID && g.shut.Load() }

// hold reports whether it has put a request off. That takes no place in a lane, which the daemon's own requests need.
func (c *Conn) hold(turn uint64, request []byte) bool {
	in := headerOf(request)
	if !c.gate.guards(in) || in.Opcode != opGetAttr && in.Opcode != opStatx || proc.HasThread(os.Getpid(), int(in.Pid)) {
		return false
	}
	request = slices.Clone(request)
	c.journal.parked(in.Unique)
	c.relay.members.Go(func() {
		<-c.gate.opened
		buf := c.borrow()
		defer c.giveBack(buf)
		c.answer(turn, request, buf.out, func() {})
	})
	return true
}

// uncache keeps the kernel from remembering the root's attributes, which would let the next process pass.
func (g *gate) uncache(in *fuse.InHeader, reply []byte) {
	if g.guards(in) && len(reply) > outHeaderSize && (in.Opcode == opGetAttr || in.Opcode == opSetAttr || in.Opcode == opStatx) {
		(*fuse.AttrOut)(unsafe.Pointer(&reply[outHeaderSize])).SetTimeout(0) // a StatxOut begins alike
	}
}
