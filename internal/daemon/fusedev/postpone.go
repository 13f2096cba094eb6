package fusedev

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Postponed is the result of a request that has changed nothing and has to wait, as an open
// does for a lease. The caller gets no answer yet, and the request is served again a little later.
// Meanwhile it takes neither a thread nor a place in its lane. No errno has this value.
const Postponed = unix.Errno(1024)

// postpone serves a request again after a pause.
func (c *Conn) postpone(turn uint64, request []byte) {
	request = slices.Clone(request)
	header := headerOf(request)
	c.journal.parked(header.Unique)

	// The pause grows with their number, so that thousands cost no more time than a few.
	pause := 10*time.Millisecond + time.Duration(c.postponed.Add(1))*200*time.Microsecond
	c.relay.members.Go(func() {
		select {
		case <-time.After(pause):
		case <-c.done:
			return
		}
		c.postponed.Add(-1)
		lane := c.lanes.of(header)
		if lane != nil && !lane.enter(header.NodeId, request) {
			return
		}
		buf := c.borrow()
		defer c.giveBack(buf)
		c.answer(turn, request, buf.out, func() {})
		c.leaveLane(turn, lane, header.NodeId, buf)
	})
}
