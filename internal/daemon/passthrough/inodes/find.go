package inodes

import (
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Acquire returns a descriptor of a node's file for a request, which the caller releases. It may be
// an O_PATH one. Acquire fails with ESTALE if the file cannot be reached any more.
func (t *Table) Acquire(n *Node) (*source.FD, error) {
	fd, err := t.Find(n)
	if err == unix.ESTALE {
		// The search may have met a rename through the mount half way.
		t.renaming.Lock()
		fd, err = t.Find(n)
		t.renaming.Unlock()
	}
	if err != nil {
		return nil, err
	}
	if t.isUsedWithoutName(n) {
		t.Pin(n, fd)
	}
	return fd, nil
}

// isUsedWithoutName reports whether a request for a node cannot have come by a path, since the
// kernel would have looked the name up again by now. It has then come through a bind mount or a
// working directory, either of which outlasts the name.
func (t *Table) isUsedWithoutName(n *Node) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return n.openFDs == nil && proc.Uptime()-n.lookedUp > attrs.CacheTime+attrs.CacheTime/4
}

// Find is Acquire for the daemon's own checks. It neither waits for renames nor pins the node.
func (t *Table) Find(n *Node) (*source.FD, error) { return t.find(n, 0) }

// find tries a descriptor that the node has, then each of its names, and then its file handle.
func (t *Table) find(n *Node, depth int) (*source.FD, error) {
	fd, dentries := t.existingFD(n)
	if fd != nil {
		return fd, nil
	}

	err := error(unix.ESTALE)
	for _, d := range dentries {
		if err != unix.ESTALE || depth >= MaxDepth {
			break
		}
		fd, err = t.openByName(n, d, depth)
	}
	if err == unix.ESTALE && n.fileHandle != nil {
		fd, err = t.source.OpenByHandle(n.fileHandle)
		if err != nil {
			err = unix.ESTALE
		}
	}
	if err == nil && n.IsDir {
		t.KeepRecent(n, fd)
	}
	return fd, err
}

// openByName opens what a name leads to. It fails with ESTALE unless that is still the node's file.
func (t *Table) openByName(n *Node, d Dentry, depth int) (*source.FD, error) {
	dir, err := t.find(d.Parent, depth+1)
	if err != nil {
		return nil, err
	}
	defer dir.Release()

	fd, st, err := source.OpenPath(dir.Num, d.Name)
	if err == unix.ENOENT {
		return nil, unix.ESTALE
	}
	if err != nil {
		return nil, err
	}
	if source.InodeOf(&st) != n.Inode || source.Nanos(st.Btime) != n.Attrs.State().Birth {
		fd.Release()
		return nil, unix.ESTALE
	}
	return fd, nil
}
