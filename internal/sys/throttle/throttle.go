// Package throttle keeps a message that can come in a loop from filling the log.
package throttle

import (
	"sync"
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

// Once has the keys of the messages that have been logged. Its zero value has none. It is safe for concurrent use.
type Once[Key comparable] struct {
	mu   sync.Mutex // guards keys
	keys map[Key]bool
}

// Add reports whether a key is new. It forgets all once it has many, so that memory is bounded.
func (o *Once[Key]) Add(key Key) (isNew bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.keys[key] {
		return false
	}
	if o.keys == nil || len(o.keys) >= 4096 {
		o.keys = map[Key]bool{}
	}
	o.keys[key] = true
	return true
}
