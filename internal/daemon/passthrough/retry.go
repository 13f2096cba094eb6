package passthrough

import (
	"maps"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// When a call that takes a path gets ESTALE, the kernel looks every name of the path up again, and repeats the
// call once. Calls on a descriptor, and bind, are never repeated. So ESTALE is the answer only where nothing else can be:
//
//   - The way by which the kernel has found a file is no longer there, or is barred. Whether the caller
//     came that way, or from a working directory beyond it, only the kernel knows.
//   - The file's rights have just changed, and the caller's cannot be taken on.

// retries has the threads whose call is being repeated.
type retries struct {
	mu      sync.Mutex
	threads map[uint32]retry
}

type retry struct {
	began time.Time
	// missing is a name that the repetition has not found. That ends the call, unless
	// the kernel looks for it once more and finds it, as an open with O_CREAT can.
	missing *link
}

// begin returns ESTALE.
func (r *retries) begin(thread uint32) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.threads == nil {
		r.threads = map[uint32]retry{}
	}
	if len(r.threads) >= 1024 {
		maps.DeleteFunc(r.threads, func(_ uint32, old retry) bool { return time.Since(old.began) > cacheFor })
	}
	r.threads[thread] = retry{began: time.Now()}
	return unix.ESTALE
}

// looksUp reports whether the lookup of a name is likely part of a repetition.
func (r *retries) looksUp(thread uint32, name link) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	current, found := r.threads[thread]
	return found && time.Since(current.began) < cacheFor && (current.missing == nil || current.missing.is(name))
}

// lookedUp follows a lookup for which looksUp held.
func (r *retries) lookedUp(thread uint32, name link, found bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	current := r.threads[thread]
	switch {
	case found:
		r.threads[thread] = retry{began: current.began}
	case current.missing == nil:
		r.threads[thread] = retry{current.began, &name}
	default:
		delete(r.threads, thread)
	}
}

// end reports whether a request is likely the one that ends a repetition.
func (r *retries) end(thread uint32) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	current, found := r.threads[thread]
	delete(r.threads, thread)
	return found && time.Since(current.began) < cacheFor && current.missing == nil
}
