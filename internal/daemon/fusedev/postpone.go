package fusedev

import (
	"slices"
	"time"
)

// postpone serves a request again after a pause.
func (c *Conn) postpone(seq sequence, request []byte) {
	request = slices.Clone(request)
	header := HeaderOf(request)
	c.journal.Deferred(header.Unique)
	// The pause grows with their number, so that thousands cost no more time than a few.
	count := c.postponed.Add(1)
	pause := 10*time.Millisecond + time.Duration(count)*200*time.Microsecond

	c.workers.Go(func() {
		select {
		case <-time.After(pause):
		case <-c.done:
			return
		}
		c.postponed.Add(-1)
		limiter := c.limiters.of(header)
		admitted := limiter.enter(header.NodeId, request)
		if !admitted {
			return
		}
		buf := c.buffers.get()
		defer c.buffers.put(buf)
		c.answerCopy(seq, request, buf)
		c.serveQueued(seq, limiter, header.NodeId, buf)
	})
}
