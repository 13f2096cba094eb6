package source

// A Limiter bounds how many lock requests are inside a call on the source at once. Each such call
// keeps a thread for as long as the source stalls, and the rest wait here without one. Nothing that
// has entered enters again.
type Limiter chan struct{}

// NewLimiter returns one for a mount.
func NewLimiter() Limiter { return make(Limiter, 64) }

// Enter waits for a place.
func (l Limiter) Enter() { l <- struct{}{} }

// Leave undoes Enter.
func (l Limiter) Leave() { <-l }
