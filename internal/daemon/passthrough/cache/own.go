package cache

import (
	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

// This file keeps the mount's own changes from being taken for an outsider's.

// maxTrackedWrites bounds the cost of telling the mount's writes from an outsider's, which is
// two stats each. After so many with no question about the file's times, it is not worth that.
const maxTrackedWrites = 1024

// An OwnChange is a change through the mount that is under way, and after which the kernel's pages are still right.
type OwnChange struct {
	cache *Cache
	pages *pageState // nil if the change is not tracked
	fd    int
	// keepsMtime says that a new mtime can only be someone else's work.
	keepsMtime bool
}

// BeginWrite precedes a write through the mount's pages. fd is a descriptor of the file. The caller
// ends the result when the write is done.
func (f *File) BeginWrite(fd int) OwnChange {
	c := f.cache
	c.mu.Lock()
	pages := f.pages
	tracked := pages != nil && pages.trackedWrites < maxTrackedWrites && !c.remote
	c.mu.Unlock()
	if !tracked {
		return OwnChange{}
	}

	before, _ := source.Stat(fd) // if it fails, so does the change
	c.mu.Lock()
	defer c.mu.Unlock()
	pages.outdated = pages.isChangedOutside(attrs.VersionOf(&before))
	pages.writers++
	pages.trackedWrites++
	return OwnChange{cache: c, pages: pages, fd: fd}
}

// BeginChown is BeginWrite for a chown, which SQLite makes at each open as root (robustFchown in os_unix.c).
func (c *Cache) BeginChown(n *inodes.Node, fd int) OwnChange {
	c.mu.Lock()
	f := c.open[n]
	c.mu.Unlock()
	if f == nil {
		return OwnChange{}
	}
	change := f.BeginWrite(fd)
	change.keepsMtime = true
	return change
}

// End follows the change.
func (o OwnChange) End() {
	if o.pages == nil {
		return
	}
	st, _ := source.Stat(o.fd) // a zero version is older than any, and so is ignored below
	after := attrs.VersionOf(&st)
	o.cache.mu.Lock()
	defer o.cache.mu.Unlock()
	o.pages.writers--
	writtenMeanwhile := o.keepsMtime && after.Mtime != o.pages.latest.Mtime
	if !o.pages.outdated && !writtenMeanwhile && after.Ctime >= o.pages.latest.Ctime {
		o.pages.latest = after
	}
}
