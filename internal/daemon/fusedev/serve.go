package fusedev

import (
	"runtime"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// This file answers the requests that go-fuse decodes: all but those for locks.

// serve answers a request that the leader has just read, or puts it aside. It reports whether the
// calling goroutine is still the leader.
func (c *Conn) serve(seq sequence, request []byte, buf *buffers) (stillLeads bool) {
	// The header is copied, since its memory is used again once the reply has been sent.
	header := *HeaderOf(request)
	if header.Opcode == OpRelease {
		c.locker.Releasing(as[fuse.ReleaseIn](request).Fh)
	}
	if c.barrier.blocks(&header) {
		c.serveAfterBarrier(seq, request)
		return true
	}
	limiter := c.limiters.of(&header)
	admitted := limiter.enter(header.NodeId, request)
	if !admitted {
		c.journal.Deferred(header.Unique)
		return true
	}

	// A read has to be on record before a later FLUSH can be read.
	read := c.reads.add(seq, request)
	c.leadership.beginAnswer(seq)
	if isAlwaysSlow(header.Opcode) || c.latency.isSlow(header.Opcode) {
		c.leadership.yield(seq)
	}
	c.answer(seq, request, buf.out)
	c.reads.remove(read)
	c.serveQueued(seq, limiter, header.NodeId, buf)

	if header.Opcode == OpInit {
		close(c.ready)
	}
	if header.Opcode == OpFlush || header.Opcode == OpRelease {
		c.letWokenWaiterRun()
	}
	return c.leadership.endAnswer(seq)
}

// isAlwaysSlow reports whether a kind of request usually waits for the disk.
func isAlwaysSlow(opcode uint32) bool {
	return opcode == OpFsync || opcode == OpFsyncDir || opcode == OpFallocate || opcode == OpCopyFileRange
}

// letWokenWaiterRun follows a request that may have freed a range. Go queues a goroutine that
// this one has woken behind this one, which might otherwise go on polling first.
func (c *Conn) letWokenWaiterRun() {
	if c.sleepers.Load() > 0 {
		runtime.Gosched()
	}
}

// serveQueued gives up a request's place in its limiter, and answers those that have waited for it.
func (c *Conn) serveQueued(seq sequence, limiter *limiter, node uint64, buf *buffers) {
	for {
		next := limiter.leave(node)
		if next == nil {
			return
		}
		// Requests queue only behind slow ones, so this one is likely to be slow too.
		c.leadership.yield(seq)
		node = HeaderOf(next).NodeId
		c.answerCopy(seq, next, buf)
	}
}

// answerCopy answers a request that was put aside. It moves back into a buffer, for the alignment.
func (c *Conn) answerCopy(seq sequence, request []byte, buf *buffers) {
	request = buf.in[:copy(buf.in, request)]
	read := c.reads.add(seq, request)
	c.answer(seq, request, buf.out)
	c.reads.remove(read)
}

// answer has go-fuse carry out a request, and sends the reply.
func (c *Conn) answer(seq sequence, request, out []byte) {
	header := *HeaderOf(request)
	switch header.Opcode {
	case OpInit:
		c.recordFeatures(request)
	case OpFlush:
		c.reads.waitForEarlier(seq, as[fuse.FlushIn](request).Fh)
	}

	began := proc.Uptime()
	size, status := c.proto.HandleRequest([][]byte{request}, [][]byte{out})
	c.latency.record(header.Opcode, proc.Uptime()-began)

	// The status is go-fuse's own. That of the filesystem is in the reply.
	if status.Ok() && size > 0 {
		status = fuse.Status(-as[fuse.OutHeader](out).Status)
	}
	if status == fuse.Status(passthrough.Postponed) {
		c.postpone(seq, request)
		return
	}
	reply := out[:size]
	if !status.Ok() {
		reply = errorReply(out, header.Unique, status)
	}
	reply = trimIoctl(request, reply)
	c.barrier.preventCaching(&header, reply)

	c.journal.Replying(request, reply)
	if len(reply) > 0 {
		c.Send(reply)
	}
	c.journal.Replied(header.Unique)
}
