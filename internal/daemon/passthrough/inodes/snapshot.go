package inodes

import (
	"maps"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A NodeSnapshot is a node as plain data, from which Restore can make it again.
type NodeSnapshot struct {
	ID    uint64
	Inode proc.Inode
	// Lookups is for Restore. Snapshot leaves it 0, since only whoever sends the replies knows
	// which lookups have reached the kernel.
	Lookups    uint64
	Attrs      attrs.State
	FileHandle *unix.FileHandle
	Enforced   bool
	Dentries   []DentrySnapshot
}

// A DentrySnapshot is a Dentry as plain data.
type DentrySnapshot struct {
	Parent uint64
	Name   string
	State  DentryState
}

// Snapshot returns the state of the node with an ID, if there is one.
func (t *Table) Snapshot(id uint64) (s NodeSnapshot, found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil {
		return s, false
	}
	s = NodeSnapshot{ID: id, Inode: n.Inode, Attrs: n.Attrs.State(), FileHandle: n.fileHandle, Enforced: n.enforced}
	for _, d := range n.dentries {
		s.Dentries = append(s.Dentries, DentrySnapshot{d.Parent.ID, d.Name, d.State})
	}
	return s, true
}

// LastID returns the greatest ID that a node has had.
func (t *Table) LastID() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.lastID
}

// Restore fills a new table. nodes are in order of ID, so that of two files with one inode number
// the later stands. New nodes get IDs above lastID. enforced has the birth time of each file that
// has had an enforced name.
func (t *Table) Restore(nodes []NodeSnapshot, lastID uint64, enforced map[proc.Inode]int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastID = max(t.lastID, lastID)
	maps.Copy(t.wasEnforced, enforced)

	// The maps get their full size at once, since programs wait meanwhile.
	root := t.byID[fuse.FUSE_ROOT_ID]
	t.byID = make(map[uint64]*Node, len(nodes))
	t.byInode = make(map[proc.Inode]*Node, len(nodes))
	t.insertLocked(root)

	now := proc.Uptime()
	for i := range nodes {
		s := &nodes[i]
		n := root
		if s.ID != root.ID {
			n = &Node{ID: s.ID, Inode: s.Inode, IsDir: s.Attrs.Mode&unix.S_IFMT == unix.S_IFDIR, lookups: s.Lookups}
		}
		n.fileHandle = s.FileHandle
		n.enforced = s.Enforced
		n.lookedUp = now
		n.Attrs.Init(n.ID, s.Attrs, 0, t.onChange)
		t.insertLocked(n)
	}

	// A rename can give a node a parent with a greater ID, so the names come last.
	for i := range nodes {
		n := t.byID[nodes[i].ID]
		for _, d := range nodes[i].Dentries {
			if parent := t.byID[d.Parent]; parent != nil {
				n.dentries = append(n.dentries, Dentry{parent, d.Name, d.State})
			}
		}
	}
}
