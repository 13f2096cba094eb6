package fusedev

// Read-ahead keeps an open file alive in the kernel, which then sends its
// RELEASE late: after close has returned, and behind the next lock request. So a
// FLUSH, which close does wait for, is answered only after the reads before it.

type pendingRead struct {
	fh   uint64
	done chan struct{}
}

// noteRead returns the function to call once the read has been answered.
func (c *Conn) noteRead(turn, fh uint64) func() {
	done := make(chan struct{})
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reads[turn] = pendingRead{fh, done}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.reads, turn)
		close(done)
	}
}

func (c *Conn) awaitReads(turn, fh uint64) {
	var earlier []chan struct{}
	c.mu.Lock()
	for at, read := range c.reads {
		if read.fh == fh && at < turn {
			earlier = append(earlier, read.done)
		}
	}
	c.mu.Unlock()
	for _, done := range earlier {
		<-done
	}
}
