package device

import (
	"os"
	"runtime"
	"sync"
	"sync/atomic"
)

// crew is the goroutines that answer requests. A new one would first have to grow its stack, so some stand by.
type crew struct {
	jobs             chan func()
	members          sync.WaitGroup
	working, resting atomic.Int32
}

const maxResting, maxProcessors = 32, 32

// enlist runs a job on another goroutine.
func (c *Conn) enlist(job func()) {
	// Only a server with a journal has its process to itself.
	if busy := c.crew.working.Add(1) - c.sleepers.Load(); c.journal != nil {
		allowFor(int(busy))
	}
	select {
	case c.crew.jobs <- job:
	default:
		c.crew.members.Go(func() {
			for ; job != nil; job = c.rest() {
				job()
				c.crew.working.Add(-1)
			}
		})
	}
}

// rest returns the goroutine's next job, or nil if it is to end.
func (c *Conn) rest() func() {
	defer c.crew.resting.Add(-1)
	if c.crew.resting.Add(1) > maxResting {
		return nil
	}
	select {
	case job := <-c.crew.jobs:
		return job
	case <-c.done:
		return nil
	}
}

// allowFor gives Go's scheduler a processor for each busy goroutine. One that is blocked in
// the source keeps its own for up to 10 ms, and without another the reader would wait as long.
func allowFor(busy int) {
	if now := runtime.GOMAXPROCS(0); busy > now && now < maxProcessors && os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(min(2*now, maxProcessors))
	}
}
