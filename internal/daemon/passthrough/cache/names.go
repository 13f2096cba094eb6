package cache

import (
	"path"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
)

// A program that has waited for a lock file checks that the name still leads to the file which it
// has locked. The kernel would answer that from a dentry that may be a second old. So after a
// grant, each name on the way to the file is checked against the source.

// refreshNames makes the kernel look up again each name on the way to a node that leads elsewhere
// now. checked is a name that is known to be valid, or zero.
func (c *Cache) refreshNames(n *inodes.Node, checked inodes.Dentry, yield func()) {
	for _, d := range c.nodes.Dentries(n) {
		c.refreshPath(n, d, checked, yield)
	}
}

// refreshPath does that for one name of a node, and for the directories above it.
func (c *Cache) refreshPath(n *inodes.Node, d, checked inodes.Dentry, yield func()) {
	for range inodes.MaxDepth {
		if d != checked {
			c.refreshName(n, d, yield)
		}
		above, found := c.nodes.LatestDentry(d.Parent)
		if !found {
			return
		}
		n = d.Parent
		d = above
	}
}

// refreshName makes the kernel look one name of a node up again, if that leads elsewhere now.
func (c *Cache) refreshName(n *inodes.Node, d inodes.Dentry, yield func()) {
	if c.isStale(n, d) {
		yield()
		c.revalidate(d)
		c.nodes.Invalidate(n, d, inodes.Gone)
	}
}

// isStale reports whether a name has stopped leading to a node, and the kernel may not know.
func (c *Cache) isStale(n *inodes.Node, d inodes.Dentry) bool {
	if d.State != inodes.Valid {
		return d.State == inodes.Stale
	}
	dir, err := c.nodes.Find(d.Parent)
	if err != nil {
		return err == unix.ESTALE
	}
	defer dir.Release()
	return !c.nodes.CheckDentry(n, d, dir.Num)
}

// revalidate has a client thread call statfs on a path. The daemon answers a client thread's statfs
// with ESTALE, at which the kernel looks up each name of the path again.
func (c *Cache) revalidate(d inodes.Dentry) {
	name := c.nodes.PathOf(d)
	var err error
	ran := c.onClientThread(func(dir string) {
		err = unix.Statfs(path.Join(dir, name), new(unix.Statfs_t))
	})
	if !ran || err == unix.ENAMETOOLONG {
		c.kernel.DropName(d.Parent.ID, d.Name)
	}
}
