// Package throttle keeps a message that can come in a loop from filling the log.
package throttle

import (
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A Throttle remembers when it last let a message pass. Its zero value lets the first one pass. It is
// safe for concurrent use.
type Throttle struct {
	next atomic.Int64 // on the clock of proc.Uptime
}

// Allow reports whether a message may be logged now. If so, none may for the next period.
func (t *Throttle) Allow(period time.Duration) bool {
	now := proc.Uptime()
	next := t.next.Load()
	return int64(now) >= next && t.next.CompareAndSwap(next, int64(now+period))
}
