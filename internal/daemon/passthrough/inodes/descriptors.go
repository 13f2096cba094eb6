package inodes

import (
	"container/list"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A node has a descriptor at hand for one of three reasons: it is open, it is a directory that was
// used recently, or it is pinned because no name may lead to it any more.

// An fdCache is a bounded list of nodes that keep a descriptor, the most recently used first.
type fdCache struct {
	nodes list.List
	limit int
}

// sizeFDCaches leaves most of the process's descriptors to open files and lock tables.
func (t *Table) sizeFDCaches() {
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // it cannot fail for this resource
	t.recent.limit = int(min(limit.Cur/8, 1024))
	t.pinned.limit = int(min(limit.Cur/8, 16384))
}

// existingFD returns a new reference to a descriptor that a node has, or else nil and the node's names.
func (t *Table) existingFD(n *Node) (*source.FD, []Dentry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n.keptAt != nil {
		// A list ignores an element that is not its own.
		t.recent.nodes.MoveToFront(n.keptAt)
		t.pinned.nodes.MoveToFront(n.keptAt)
	}
	if n.keptFD != nil {
		return n.keptFD.Retain(), nil
	}
	return n.openFDLocked(), n.dentries
}

// KeepRecent lets a node keep a descriptor until the kernel forgets it, or newer ones push it out.
// The caller keeps its own reference.
func (t *Table) KeepRecent(n *Node, fd *source.FD) { t.keep(&t.recent, n, fd) }

// Pin is KeepRecent for a node that may not be found again by name. Pinned nodes have a longer list
// of their own, so that a walk of the tree does not push them out.
func (t *Table) Pin(n *Node, fd *source.FD) { t.keep(&t.pinned, n, fd) }

func (t *Table) keep(cache *fdCache, n *Node, fd *source.FD) {
	var replaced, evicted *source.FD
	t.mu.Lock()
	// A pin replaces an earlier descriptor, except the root's, which is in neither list.
	wanted := n.keptFD == nil || cache == &t.pinned && n.keptAt != nil
	if wanted && n.lookups > 0 {
		replaced = t.takeKeptFDLocked(n)
		n.keptFD = fd.Retain()
		n.keptAt = cache.nodes.PushFront(n)
		if cache.nodes.Len() > cache.limit {
			evicted = t.takeKeptFDLocked(cache.nodes.Back().Value.(*Node))
		}
	}
	t.mu.Unlock()
	replaced.Release()
	evicted.Release()
}

// takeKeptFDLocked takes a node's descriptor from it. The caller releases that after Table.mu.
func (t *Table) takeKeptFDLocked(n *Node) *source.FD {
	fd := n.keptFD
	if n.keptAt != nil {
		t.recent.nodes.Remove(n.keptAt)
		t.pinned.nodes.Remove(n.keptAt)
	}
	n.keptFD = nil
	n.keptAt = nil
	return fd
}

// PinByNumber pins the file that has an inode number on the mount, if the kernel knows it.
func (t *Table) PinByNumber(ino uint64) {
	n := t.ByInode(proc.Inode{Dev: t.source.Dev, Ino: ino})
	if n == nil {
		return
	}
	found, err := t.Find(n)
	if err != nil {
		return
	}
	defer found.Release()
	// That may be the descriptor of an open file, which would keep the file from being run.
	path, err := t.source.Reopen(found.Num, unix.O_PATH)
	if err != nil {
		return
	}
	fd := source.NewFD(path)
	defer fd.Release()
	t.Pin(n, fd)
}

// An OpenEntry stands for one handle's descriptor among those of a node.
type OpenEntry struct{ element *list.Element }

// AddOpen lets a node use a handle's descriptor until RemoveOpen. It takes no reference, so the
// caller must keep its own until then.
func (t *Table) AddOpen(n *Node, fd *source.FD) OpenEntry {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.updateEnforcedLocked(n)
	if n.openFDs == nil {
		n.openFDs = list.New()
	}
	return OpenEntry{n.openFDs.PushBack(fd)}
}

// RemoveOpen undoes AddOpen.
func (t *Table) RemoveOpen(n *Node, entry OpenEntry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n.openFDs.Remove(entry.element)
	if n.openFDs.Len() == 0 {
		n.openFDs = nil
	}
}

// OpenFD returns a new reference to the descriptor of any handle of a node, or nil if it has none.
func (t *Table) OpenFD(n *Node) *source.FD {
	t.mu.Lock()
	defer t.mu.Unlock()
	return n.openFDLocked()
}

func (n *Node) openFDLocked() *source.FD {
	if n.openFDs == nil {
		return nil
	}
	return n.openFDs.Front().Value.(*source.FD).Retain()
}
