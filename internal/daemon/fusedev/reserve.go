package fusedev

import "sync/atomic"

// A reader that waits for a lock frees its thread, on which Go can run a successor at once. That is quicker
// than to wake a follower's. So some readers stand in reserve, on a channel: a new one would first have to grow its stack.
type reserve struct {
	calls chan struct{}
	count atomic.Int32
}

const maxReserve = 32

// handOver is relay.yield for a reader that is about to wait for a lock.
func (c *Conn) handOver(turn uint64) {
	c.relay.vacate(turn)
	if !c.relay.unattended() {
		return
	}
	select {
	case c.reserve.calls <- struct{}{}:
	default:
		c.relay.members.Go(func() { c.runReader((*reader).succeed) })
	}
}

// rest reports whether the reader has been called from the reserve. Otherwise it is to end.
func (c *Conn) rest() bool {
	defer c.reserve.count.Add(-1)
	if c.reserve.count.Add(1) > maxReserve {
		return false
	}
	awake.Add(-1)
	defer awake.Add(1)
	select {
	case <-c.reserve.calls:
		return true
	case <-c.done:
		return false
	}
}
