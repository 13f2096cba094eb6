package inodes

import (
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

const (
	// MaxDepth ends a walk up the parents, which renames in the source can turn into a loop.
	MaxDepth = 10_000
	// MaxDentries is how many of a file's hard links a node remembers.
	MaxDentries = 8
)

// A Dentry is a name by which the kernel has found a node.
type Dentry struct {
	Parent *Node
	Name   string
	State  DentryState
}

// DentryState says whether a name still leads to its node.
type DentryState uint8

// The states. They are stored in the state log, so their values never change.
const (
	// Valid says that the name led to the node when it was last checked.
	Valid DentryState = 0
	// Stale says that a program in the source has changed the name, and the kernel may not know.
	Stale DentryState = 1
	// Gone says that the name has changed, and the kernel knows.
	Gone DentryState = 2
)

// SameName reports whether two dentries are one name in one directory, whatever their states.
func (d Dentry) SameName(other Dentry) bool { return d.Parent == other.Parent && d.Name == other.Name }

// Dentries returns a node's names, the latest first. The caller must not change the slice.
func (t *Table) Dentries(n *Node) []Dentry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return n.dentries
}

// LatestDentry returns the name by which a node was last found. The root has none.
func (t *Table) LatestDentry(n *Node) (d Dentry, found bool) {
	dentries := t.Dentries(n)
	if len(dentries) == 0 {
		return Dentry{}, false
	}
	return dentries[0], true
}

// addDentryLocked makes a name the node's latest.
func (t *Table) addDentryLocked(n *Node, d Dentry) {
	isLatest := len(n.dentries) > 0 && n.dentries[0] == d
	if !n.IsRoot() && !isLatest {
		dentries := []Dentry{d}
		for _, old := range n.dentries {
			// A directory has no hard links, so its new name replaces the old.
			if !n.IsDir && old.State != Gone && !old.SameName(d) && len(dentries) < MaxDentries {
				dentries = append(dentries, old)
			}
		}
		n.dentries = dentries
		t.onChange(n.ID)
	}
	t.updateEnforcedLocked(n)
}

// Invalidate records that a name no longer leads to a node, which may be nil. The name stays, as
// the last of the node's, so that a removed file still has a path in listings.
func (t *Table) Invalidate(n *Node, d Dentry, state DentryState) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n == nil || !slices.ContainsFunc(n.dentries, d.SameName) {
		return
	}
	d.State = state
	others := slices.DeleteFunc(slices.Clone(n.dentries), d.SameName)
	n.dentries = append(others, d) //nolint:gocritic // readers may still have the old slice
	t.onChange(n.ID)
}

// CheckDentry reports whether a name still leads to a node, and marks it Stale if not. dir is a
// descriptor of the name's parent. A name that cannot be resolved for another reason than its
// absence counts as valid.
func (t *Table) CheckDentry(n *Node, d Dentry, dir int) (valid bool) {
	var st unix.Statx_t
	err := source.RetryAsOwner(dir, func() error {
		// The lookup checks the name, and a file's number never changes. So its attributes are not worth a round
		// trip, which FUSE would make even for the number alone (fuse_update_get_attr in fs/fuse/dir.c).
		return unix.Statx(dir, d.Name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT|unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &st)
	})
	lost := err == unix.ENOENT || err == nil && source.InodeOf(&st) != n.Inode
	if lost {
		t.Invalidate(n, d, Stale)
	}
	return !lost
}

// BeginRename precedes a rename in the source, and EndRename follows its RecordRename. In between,
// a node's names are wrong, so [Table.Acquire] waits before it gives a node up for lost.
func (t *Table) BeginRename() { t.renaming.RLock() }

// EndRename undoes BeginRename.
func (t *Table) EndRename() { t.renaming.RUnlock() }

// RecordRename moves a name of the file that now has the name to. dir is a descriptor of to's parent.
func (t *Table) RecordRename(from, to Dentry, dir int) {
	st, err := source.StatAt(dir, to.Name, 0)
	if err != nil {
		return
	}
	n := t.ByInode(source.InodeOf(&st))
	if n == nil {
		return
	}
	t.Invalidate(n, from, Gone)
	n.Attrs.RecordBirth(&st)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.addDentryLocked(n, to)
}

// Path returns a node's latest name, from the root and without a leading slash. It is empty for the
// root, and for an unknown ID.
func (t *Table) Path(id uint64) string { return t.describeLatest(id, pathLocked) }

// Name returns the last element of Path.
func (t *Table) Name(id uint64) string {
	return t.describeLatest(id, func(d Dentry) string { return d.Name })
}

func (t *Table) describeLatest(id uint64, describeLocked func(Dentry) string) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil || len(n.dentries) == 0 {
		return ""
	}
	return describeLocked(n.dentries[0])
}

// PathOf is Path for a given name.
func (t *Table) PathOf(d Dentry) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return pathLocked(d)
}

func pathLocked(d Dentry) string {
	names := []string{d.Name}
	for len(d.Parent.dentries) > 0 && len(names) < MaxDepth {
		d = d.Parent.dentries[0]
		names = append(names, d.Name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// Child returns the node of a name in a directory, or nil if the kernel knows no such file.
func (t *Table) Child(parent *Node, name string) *Node {
	dir, err := t.Acquire(parent)
	if err != nil {
		return nil
	}
	defer dir.Release()
	st, err := source.StatAt(dir.Num, name, unix.AT_STATX_DONT_SYNC)
	if err != nil {
		return nil
	}
	return t.ByInode(source.InodeOf(&st))
}
