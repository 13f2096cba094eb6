package audit

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rlfs/rlfs/internal/table"
)

// maxRemovals bounds Removals.
const maxRemovals = 1024

// A Removal is that of a locked file's name, by an unlink or by a rename over it.
type Removal struct {
	// Node is the file that had the name.
	Node uint64
	// RemoverPID and RemoverCommand are the process that did it.
	RemoverPID     int
	RemoverCommand string
	// Held has the file's locks at that moment.
	Held []table.Lock
}

// Removals has the removals whose files may still be locked, by path. Its zero value has none.
type Removals struct {
	count atomic.Int32 // len(byPath), so that a grant takes no mutex while there is none

	mu     sync.Mutex // guards byPath
	byPath map[string]Removal
}

// Any reports whether there is a removal.
func (r *Removals) Any() bool { return r.count.Load() > 0 }

// Removed records a removal. One by a holder is that holder's way to unlock, and is no fault.
func (r *Removals) Removed(path string, removal Removal) {
	byHolder := slices.ContainsFunc(removal.Held, func(l table.Lock) bool { return l.PID == removal.RemoverPID })
	if len(removal.Held) == 0 || byHolder {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byPath == nil {
		r.byPath = map[string]Removal{}
	}
	if len(r.byPath) < maxRemovals {
		r.byPath[path] = removal
	}
	r.count.Store(int32(len(r.byPath)))
}

// At returns the removal of a path.
func (r *Removals) At(path string) (removal Removal, found bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	removal, found = r.byPath[path]
	return removal, found
}

// Released forgets a file, which nobody can have locked any more.
func (r *Removals) Released(node uint64) {
	if !r.Any() {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.byPath, func(_ string, removal Removal) bool { return removal.Node == node })
	r.count.Store(int32(len(r.byPath)))
}

// Rival returns the lock on the removed file that would have refused one on the new file, or nil.
// stillHeld has the removed file's locks now. Someone who has got a lock on it only after the removal can
// see that it has no name, and a process is no rival to itself.
func (r *Removal) Rival(granted *table.Lock, stillHeld []table.Lock) *table.Lock {
	for i := range stillHeld {
		l := &stillHeld[i]
		wasHeld := slices.ContainsFunc(r.Held, func(then table.Lock) bool { return then.DescriptionID == l.DescriptionID && then.PID == l.PID })
		conflicts := l.Flock == granted.Flock && l.Overlaps(granted.Range) && (l.Type == table.Write || granted.Type == table.Write)
		if wasHeld && conflicts && l.PID != granted.PID {
			return l
		}
	}
	return nil
}
