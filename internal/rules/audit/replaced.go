package audit

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rlfs/rlfs/internal/table"
)

// maxRemovals bounds Removals.
const maxRemovals = 1024

// A Remover is a process that takes a file's name, by an unlink or a rename.
type Remover struct {
	PID     int
	Command string
	// Details is for the front end's own use.
	Details any
}

// A Removal is that of the name of a file which is used for locking.
type Removal struct {
	// Node is the file that had the name.
	Node    uint64
	Path    string
	Remover Remover
	// Held has the locks that the file had at that moment, if the remover had no part in them. Whoever has
	// the file open may remove it as its last step, as a script does.
	Held []table.Lock

	// successor is the latest lock on a newer file of that name, and watched the holder of an Overlap that is not yet decided.
	successor *Grant
	watched   table.Identity
}

// A Grant is that of a lock on a file.
type Grant struct {
	Node uint64
	table.Lock
	Thread int
}

// An Overlap is two conflicting locks on different files of one name.
type Overlap struct {
	Path     string
	Remover  Remover
	Old, New Grant
	// MustLast says that it is a fault only if Stands still holds after Patience. The old file's holder may
	// be about to end, or to see that its file has no name.
	MustLast bool
}

// Removals has the removals whose files are still open.
type Removals struct {
	// HeldOn returns a file's locks now. It is called with no mutex held.
	HeldOn func(node uint64) []table.Lock

	count atomic.Int32 // len(byNode), so that a grant takes no mutex while there is none

	mu     sync.Mutex // guards byNode and its values
	byNode map[uint64]*Removal
}

// Any reports whether there is a removal.
func (r *Removals) Any() bool { return r.count.Load() > 0 }

// Removed records a removal.
func (r *Removals) Removed(removal Removal) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byNode == nil {
		r.byNode = map[uint64]*Removal{}
	}
	if len(r.byNode) < maxRemovals {
		r.byNode[removal.Node] = &removal
	}
	r.count.Store(int32(len(r.byNode)))
}

// Released forgets a file, which nobody can have locked any more.
func (r *Removals) Released(node uint64) {
	if !r.Any() {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.byNode, node)
	r.count.Store(int32(len(r.byNode)))
}

// Granted follows a grant on a file that has a path now, or had it last. It returns the overlaps that begin with it.
func (r *Removals) Granted(path string, grant Grant) (overlaps []Overlap) {
	for _, removal := range r.recordSuccessor(path, grant) {
		overlap, found := r.findOverlap(&removal, grant)
		if found && r.beginWatch(&overlap) {
			overlaps = append(overlaps, overlap)
		}
	}
	return overlaps
}

// recordSuccessor notes a grant in the removals of its name, and returns them. If the granted file has
// itself been removed it is no successor, and that removal is the result.
func (r *Removals) recordSuccessor(path string, grant Grant) (concerned []Removal) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if own := r.byNode[grant.Node]; own != nil {
		return []Removal{*own}
	}
	for _, removal := range r.byNode {
		if removal.Path == path {
			removal.successor = &grant
			concerned = append(concerned, *removal)
		}
	}
	return concerned
}

func (r *Removals) findOverlap(removal *Removal, grant Grant) (overlap Overlap, found bool) {
	if removal.successor == nil {
		return overlap, false
	}
	overlap = Overlap{Path: removal.Path, Remover: removal.Remover, Old: grant, New: *removal.successor, MustLast: true}
	if grant.Node == removal.Node {
		return overlap, conflict(&grant.Lock, &overlap.New.Lock) && r.isHeld(&overlap.New)
	}
	for _, old := range r.HeldOn(removal.Node) {
		if conflict(&old, &grant.Lock) {
			overlap.Old = Grant{Node: removal.Node, Lock: old}
			overlap.MustLast = !slices.ContainsFunc(removal.Held, func(then table.Lock) bool { return sameHolder(&then, &old) })
			return overlap, true
		}
	}
	return overlap, false
}

// beginWatch reports false for an overlap whose old holder is being watched already, so that a busy
// file needs few timers.
func (r *Removals) beginWatch(overlap *Overlap) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	removal := r.byNode[overlap.Old.Node]
	holder := table.Identity{PID: overlap.Old.PID, DescriptionID: overlap.Old.DescriptionID}
	if removal == nil || overlap.MustLast && removal.watched == holder {
		return false
	}
	removal.watched = holder
	return true
}

// Stands reports whether the old file of an overlap is still locked by the same holder.
func (r *Removals) Stands(overlap *Overlap) bool { return r.isHeld(&overlap.Old) }

func (r *Removals) isHeld(grant *Grant) bool {
	return slices.ContainsFunc(r.HeldOn(grant.Node), func(l table.Lock) bool { return sameHolder(&l, &grant.Lock) && l.Overlaps(grant.Range) })
}

// sameHolder leaves out the pid, since flock(1) leaves its lock to the shell.
func sameHolder(a, b *table.Lock) bool {
	return a.DescriptionID == b.DescriptionID && a.Flock == b.Flock
}

// conflict reports whether two locks would exclude each other on one file. A process is no rival to itself.
func conflict(a, b *table.Lock) bool {
	return a.Flock == b.Flock && a.Overlaps(b.Range) && (a.Type == table.Write || b.Type == table.Write) && a.PID != b.PID
}
