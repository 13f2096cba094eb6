package perm

import (
	"maps"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
)

// Retries has the threads whose system call the kernel is repeating after an ESTALE.
//
// When a call that takes a path gets ESTALE, the kernel looks up every name of the path again, and
// repeats the call once. Calls on a descriptor, and bind, are never repeated. So ESTALE is the
// answer only where nothing else can be:
//
//   - The path by which the kernel has found a file is no longer there, or is closed to the caller.
//     Only the kernel knows whether the caller came that way, or from a working directory beyond it.
//   - The file's rights have just changed, and the caller's cannot be taken on.
//
// FUSE does not mark a repeated request. It is recognized by its thread, and by how soon it comes.
type Retries struct {
	mu      sync.Mutex // guards threads
	threads map[uint32]retry
}

type retry struct {
	began time.Time
	// missing is a name that the repetition has not found. That ends the call, unless the kernel
	// looks for the name once more and finds it, as an open with O_CREAT can.
	missing *inodes.Dentry
}

func (r retry) isExpired() bool { return time.Since(r.began) >= attrs.CacheTime }

// Begin records that a thread's call is going to be repeated, and returns ESTALE.
func (r *Retries) Begin(thread uint32) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.threads == nil {
		r.threads = map[uint32]retry{}
	}
	// The calls that the kernel does not repeat leave their entries behind.
	if len(r.threads) >= 1024 {
		maps.DeleteFunc(r.threads, func(_ uint32, old retry) bool { return old.isExpired() })
	}
	r.threads[thread] = retry{began: time.Now()}
	return unix.ESTALE
}

// IsRetryLookup reports whether the lookup of a name is likely to be part of a repetition.
func (r *Retries) IsRetryLookup(thread uint32, name inodes.Dentry) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	current, found := r.threads[thread]
	if !found || current.isExpired() {
		return false
	}
	return current.missing == nil || current.missing.SameName(name)
}

// RecordLookup follows a lookup for which IsRetryLookup held.
func (r *Retries) RecordLookup(thread uint32, name inodes.Dentry, found bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	current := r.threads[thread]
	switch {
	case found:
		r.threads[thread] = retry{began: current.began}
	case current.missing == nil:
		r.threads[thread] = retry{began: current.began, missing: &name}
	default:
		delete(r.threads, thread)
	}
}

// end forgets a thread's repetition, and reports whether its present request is likely to be that.
func (r *Retries) end(thread uint32) (isRetry bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	current, found := r.threads[thread]
	delete(r.threads, thread)
	return found && !current.isExpired() && current.missing == nil
}
