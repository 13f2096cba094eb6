// Package recent remembers a few values for a moment.
//
// A mount asks /proc about the process behind each new description. A program that opens, locks and
// closes in a loop would pay for that each time, and what /proc says goes out of date soon.
//
// Each Cache has one mutex. It is held while the functions that are given to it run.
package recent

import (
	"sync"
	"time"
)

// Lifetime is how long a value is kept.
const Lifetime = 50 * time.Millisecond

// A Cache has at most Max values. It is safe for concurrent use.
type Cache[Key comparable, Value any] struct {
	Max int
	// OnExpiry, unless nil, is called with each value whose time is over.
	OnExpiry func(Value)

	mu     sync.Mutex // guards values
	values map[Key]Value
}

// With calls use with a key's value, which cannot expire meanwhile. It reports whether there is one.
func (c *Cache[Key, Value]) With(key Key, use func(Value)) (found bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	value, found := c.values[key]
	if found {
		use(value)
	}
	return found
}

// Add reports whether it has kept a value. It does not if the key has one, or there is no room.
func (c *Cache[Key, Value]) Add(key Key, value Value) (kept bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, known := c.values[key]; known || len(c.values) >= c.Max {
		return false
	}
	if c.values == nil {
		c.values = map[Key]Value{}
	}
	c.values[key] = value
	time.AfterFunc(Lifetime, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.values, key)
		if c.OnExpiry != nil {
			c.OnExpiry(value)
		}
	})
	return true
}
