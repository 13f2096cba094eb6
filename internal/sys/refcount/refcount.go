// Package refcount counts the references to something that is freed with the last of them.
package refcount

import "sync/atomic"

// A Count is safe for concurrent use. Once it has fallen to 0, it stays there.
type Count struct{ refs atomic.Int32 }

// Start gives a new Count its first reference.
func (c *Count) Start() { c.refs.Store(1) }

// Retain adds a reference. It reports false if the last one has gone.
func (c *Count) Retain() bool {
	for {
		refs := c.refs.Load()
		if refs <= 0 {
			return false
		}
		if c.refs.CompareAndSwap(refs, refs+1) {
			return true
		}
	}
}

// Release takes a reference away, and reports whether it was the last.
func (c *Count) Release() (wasLast bool) { return c.refs.Add(-1) == 0 }
