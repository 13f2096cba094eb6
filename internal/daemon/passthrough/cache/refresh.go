package cache

import (
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

// This file hands a file from one holder of a lock to the next. Each function that takes a yield
// calls it before it waits for the kernel.

// A SizeCheck says when a grant has to correct the kernel's own size of a file, which costs several round trips.
type SizeCheck uint8

// These are the values of a SizeCheck.
const (
	// IfResized corrects it if the source's size may differ from the kernel's. Most grants use this.
	IfResized SizeCheck = iota
	// IfChanged is for a size that writes by passthrough, which the daemon does not see, may have raised.
	IfChanged
	// Never is for a holder that makes no call which goes by that size.
	Never
)

// Refresh makes the kernel's view of the file current: its attributes, its pages, its size and its
// names. fd is a descriptor of the file.
func (f *File) Refresh(fd int, size SizeCheck, yield func()) {
	c := f.cache
	n := f.node
	var st unix.Statx_t
	var checked inodes.Dentry
	found := false
	// A network filesystem may know more through a descriptor that has locked than through a name.
	if c.source.IsLocal(n.Inode) {
		st, checked, found = c.statByName(n)
	}
	if !found {
		var err error
		if st, err = source.Stat(fd); err != nil {
			return
		}
	}

	f.refreshing.Lock()
	defer f.refreshing.Unlock()
	check := n.Attrs.CheckAtGrant(&st, c.summaryOf(n, &st))
	if check.DropAttributes {
		c.kernel.DropAttributes(n.ID)
	}
	// The pages go even if the file seems unchanged, since a mapping can write without a new time.
	if !f.IsExclusive() {
		f.dropPagesLocked(yield)
	}
	isResized := check.Resized && size != Never
	mayBeRaisedUnseen := check.Changed && size == IfChanged
	if isResized || mayBeRaisedUnseen {
		yield()
		c.refreshSize(n, st.Size)
	}
	c.refreshNames(n, checked, yield)
}

// summaryOf returns a file's summary, or zero if equal ones would prove nothing on this source.
func (c *Cache) summaryOf(n *inodes.Node, st *unix.Statx_t) attrs.Summary {
	if !c.source.IsLocal(n.Inode) || !c.source.HasFineTimes() || attrs.VersionOf(st).IsInSeconds() {
		return attrs.Summary{}
	}
	return attrs.SummaryOf(st)
}

// statByName describes a node's file by its latest name, which it returns as checked. A grant so needs
// one system call for both its questions. found is false if that name does not lead to the file.
func (c *Cache) statByName(n *inodes.Node) (st unix.Statx_t, checked inodes.Dentry, found bool) {
	d, hasName := c.nodes.LatestDentry(n)
	if !hasName || d.State != inodes.Valid {
		return st, checked, false
	}
	dir, err := c.nodes.Find(d.Parent)
	if err != nil {
		return st, checked, false
	}
	defer dir.Release()
	st, err = source.StatAt(dir.Num, d.Name, 0)
	if err != nil || source.InodeOf(&st) != n.Inode {
		return unix.Statx_t{}, checked, false
	}
	return st, d, true
}

// refreshSize has a client thread stat the file, which is the only way to change the kernel's size.
func (c *Cache) refreshSize(n *inodes.Node, size uint64) {
	var st unix.Statx_t
	err := error(unix.ENOENT)
	c.withPathTo(n, func(path string) {
		// The kernel discards an answer that races with a write.
		for range 3 {
			err = unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_SIZE, &st)
			if err == nil && st.Size == size {
				return
			}
		}
	})
	if err == nil {
		n.Attrs.RecordSize(min(size, st.Size))
	}
}

// RefreshSizeAtOpen lets a new handle see a size that an outsider has set before the open.
func (f *File) RefreshSizeAtOpen(fd int) {
	st, err := source.Stat(fd)
	if err != nil || f.node.Attrs.HasSize(st.Size) {
		return
	}
	f.cache.runBriefly(func(func()) { f.cache.refreshSize(f.node, st.Size) })
}

// DropOldAttributes makes the kernel ask for the attributes again, if st is newer than what it has.
func (f *File) DropOldAttributes(st *unix.Statx_t) {
	if !f.node.Attrs.HasVersion(st) {
		f.cache.kernel.DropAttributes(f.node.ID)
	}
}

// WriteBack has the kernel send what mappings have changed in the mount's own pages.
func (f *File) WriteBack(yield func()) {
	f.cache.mu.Lock()
	paged := f.cache.paged[f]
	f.cache.mu.Unlock()
	if paged && f.isMappable() {
		f.dropPages(yield)
	}
}

// WriteBackOthers is WriteBack for the mount's other files, which a lock on this one may be
// guarding. A file that it has dealt with costs nothing more until its pages are used again.
func (f *File) WriteBackOthers(yield func()) {
	for _, other := range f.othersOf(f.cache.paged) {
		if other.isMappable() {
			other.dropPages(yield)
		}
	}
}

// RefreshOthers is Refresh for all the mount's other files, which a lock on this one may be guarding.
func (f *File) RefreshOthers(yield func()) {
	f.cache.refreshTold(f.node, yield)
	for _, other := range f.othersOf(f.cache.everPaged) {
		// The pages go even if the file seems unchanged, since a mapping can write without a new time.
		other.dropPages(yield)
		other.refreshSizeIfChanged(yield)
	}
}

// refreshSizeIfChanged is for a file that may be mapped. The kernel's size outlasts its other
// attributes, and a page fault past it gives SIGBUS (filemap_fault in mm/filemap.c).
func (f *File) refreshSizeIfChanged(yield func()) {
	fd := f.cache.nodes.OpenFD(f.node)
	if fd == nil {
		return
	}
	st, err := source.Stat(fd.Num)
	fd.Release()
	if err == nil && st.Size != f.node.Attrs.MinSize() {
		yield()
		f.cache.refreshSize(f.node, st.Size)
	}
}

// othersOf returns one of the Cache's sets, less f and the files that the mount has to itself.
func (f *File) othersOf(set map[*File]bool) (others []*File) {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	for other := range set {
		if other != f && !other.IsExclusive() {
			others = append(others, other)
		}
	}
	return others
}
