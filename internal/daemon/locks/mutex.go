package locks

import "context"

// A cancelableMutex is one whose wait can be given up. That is needed where its holder may be
// waiting for a table that a stopped process has.
type cancelableMutex chan struct{}

func newCancelableMutex() cancelableMutex { return make(cancelableMutex, 1) }

// lockContext takes the mutex, unless it would have to wait and ctx ends first.
func (m cancelableMutex) lockContext(ctx context.Context) error {
	select {
	case m <- struct{}{}:
		return nil // a request that has no need to wait never fails for a signal
	default:
	}
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (m cancelableMutex) lock() { m <- struct{}{} }

func (m cancelableMutex) unlock() { <-m }
