package locks

// A limiter bounds how many lock requests are inside a call on the source at once. Each such
// call keeps a thread for as long as the source stalls, and the rest wait here without one.
// Nothing that has entered enters again, or waits for a fileMirror's mutex.
type limiter chan struct{}

func newLimiter() limiter { return make(limiter, 64) }

func (l limiter) enter() { l <- struct{}{} }

func (l limiter) leave() { <-l }
