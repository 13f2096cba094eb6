package inodes

import (
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// --mandatory chooses files by name. Once a file has had such a name it stays enforced, even if the
// kernel forgets it. Otherwise a hard link or a rename would be a way round its locks.

// IsEnforced reports whether Config.Enforced has chosen any name that a node has had.
func (t *Table) IsEnforced(id uint64) bool {
	if t.isEnforced == nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil {
		return false
	}
	// A directory above it may have been renamed. An open file changes only at its next open.
	if n.openFDs == nil {
		t.updateEnforcedLocked(n)
	}
	return n.enforced
}

// MayEnforce reports whether any file can be enforced.
func (t *Table) MayEnforce() bool { return t.isEnforced != nil }

func (t *Table) updateEnforcedLocked(n *Node) {
	if t.isEnforced == nil || n.IsDir || n.enforced {
		return
	}
	birth, remembered := t.wasEnforced[n.Inode]
	n.enforced = remembered && birth == n.Attrs.State().Birth
	for _, d := range n.dentries {
		n.enforced = n.enforced || t.isEnforced(pathLocked(d))
	}
	if n.enforced {
		t.onChange(n.ID)
	}
}

// rememberEnforcedLocked follows the removal of a node. kept is its descriptor, or nil.
func (t *Table) rememberEnforcedLocked(n *Node, kept *source.FD) {
	delete(t.wasEnforced, n.Inode)
	if n.enforced && !isUnlinked(kept) {
		t.wasEnforced[n.Inode] = n.Attrs.State().Birth
	}
}

// isUnlinked reports whether there is a descriptor, and its file has no name left.
func isUnlinked(fd *source.FD) bool {
	if fd == nil {
		return false
	}
	st, err := source.StatAt(fd.Num, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC)
	return err == nil && st.Nlink == 0
}

// StaysEnforced reports whether a file that the kernel has forgotten is still enforced.
func (t *Table) StaysEnforced(inode proc.Inode) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, remembered := t.wasEnforced[inode]
	return remembered
}
