package cache

import (
	"maps"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// sweepEvery leaves a sweep time to finish within attrs.CacheTime of a change.
const sweepEvery = attrs.CacheTime * 3 / 4

// pageState is what is known of the kernel's pages of a file.
type pageState struct {
	// first is the file's version before the oldest page was read, or zero if the file could have
	// changed since without a new version.
	first attrs.Version
	// latest is the file's version after the mount's last change.
	latest attrs.Version
	// outdated says that a change of the mount's has found an outsider's before it, which has to stay visible.
	outdated      bool
	writers       int // the mount's changes that are under way
	trackedWrites int // since the kernel last heard the file's times
}

// isChangedOutside reports whether a version shows a change that was not the mount's. It goes by the
// ctime, since a writer can put the mtime back.
func (p *pageState) isChangedOutside(now attrs.Version) bool {
	return p.outdated || p.writers == 0 && now.Ctime > p.latest.Ctime
}

// AddPages precedes a read or write that leaves pages in the kernel. fd is a descriptor of the file.
func (f *File) AddPages(fd int) {
	if f.hasPages() {
		return
	}
	pages := &pageState{}
	if !f.cache.remote {
		st, _ := source.Stat(fd) // a zero version makes the next sweep drop the pages
		pages.latest = attrs.VersionOf(&st)
	}
	if !pages.latest.IsRecent() {
		pages.first = pages.latest
	}
	f.setPages(pages)
}

// AssumePages says that the kernel may have pages of any age.
func (f *File) AssumePages() { f.setPages(&pageState{}) }

func (f *File) setPages(pages *pageState) {
	c := f.cache
	c.mu.Lock()
	if f.pages == nil {
		f.pages = pages
		c.paged[f] = true
		c.everPaged[f] = true
	}
	c.mu.Unlock()
	if !c.remote {
		c.sweeper.Start()
	}
}

func (f *File) hasPages() bool {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.pages != nil
}

// KeepPagesAtOpen decides whether a program's open leaves the kernel's pages alone. It does if the mount has the
// file to itself, unless a program that takes no locks has changed it.
func (f *File) KeepPagesAtOpen(st *unix.Statx_t) (keeps bool) {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.pages == nil || f.dropping || c.remote || !f.IsExclusive() {
		return false
	}
	now := attrs.VersionOf(st)
	keeps = !f.pages.isChangedOutside(now)
	if !keeps {
		f.pages.latest = now // that of the pages which follow this open
		f.pages.outdated = false
	}
	return keeps
}

// AfterBypassingWrite follows a write that has not gone through the mount's pages. Linux drops the
// pages in its range before it, and from 6.19 on again afterwards. On an older kernel, a page that
// was read in between would stay.
func (f *File) AfterBypassingWrite() {
	if proc.LinuxAtLeast(6, 19) || !f.hasPages() {
		return
	}
	c := f.cache
	c.runBriefly(func(enough func()) {
		c.withPathTo(f.node, func(path string) {
			fd, _ := openToDropPages(path) // if it fails, the next sweep drops the pages
			enough()                       // the close may need the inode's lock, which the writer has
			_ = unix.Close(fd)
		})
	})
}

// BeforeAttributes precedes a reply with a file's attributes. It drops the pages if an outsider has
// changed the file, since whoever sees the new time must not then read old data.
func (c *Cache) BeforeAttributes(in *fuse.InHeader, st *unix.Statx_t) {
	if c.remote {
		return
	}
	f := c.outdatedFile(st)
	if f != nil && !selfclient.Is(in.Pid) {
		c.runBriefly(func(func()) { f.dropPages(NoYield) })
	}
}

// outdatedFile returns the File that st describes, if the kernel may have older pages of it.
func (c *Cache) outdatedFile(st *unix.Statx_t) *File {
	now := attrs.VersionOf(st)
	n := c.nodes.ByInode(source.InodeOf(st))
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.open[n]
	if f == nil {
		return nil
	}
	changedOutside := false
	if pages := f.pages; pages != nil {
		// A new ctime alone is most often the mount's own rename or link, and is left to the sweep.
		changedOutside = pages.isChangedOutside(now) && now.Mtime != pages.latest.Mtime
		pages.trackedWrites = 0
	}
	if f.dropping || changedOutside && !f.IsExclusive() {
		return f
	}
	return nil
}

// sweep drops the pages of each file that has changed since they were read.
func (c *Cache) sweep() (again bool) {
	for _, f := range c.pagedFiles() {
		if f.hasChanged() {
			f.dropPages(NoYield)
		}
	}
	return len(c.pagedFiles()) > 0
}

func (c *Cache) pagedFiles() []*File {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.paged))
}

// hasChanged reports whether anyone may have changed the file since its oldest page was read.
func (f *File) hasChanged() bool {
	c := f.cache
	c.mu.Lock()
	pages := f.pages
	c.mu.Unlock()
	if pages == nil || f.IsExclusive() {
		return false
	}
	fd := c.nodes.OpenFD(f.node)
	if fd == nil {
		return false
	}
	defer fd.Release()
	st, err := source.Stat(fd.Num)
	return err == nil && attrs.VersionOf(&st) != pages.first
}

// dropPages has the kernel write back and drop the file's pages. It calls yield before it waits.
func (f *File) dropPages(yield func()) {
	f.refreshing.Lock()
	defer f.refreshing.Unlock()
	f.dropPagesLocked(yield)
}

// dropPagesLocked is dropPages for a caller that holds f.refreshing.
func (f *File) dropPagesLocked(yield func()) {
	c := f.cache
	// The state is cleared first, so that a page which is read meanwhile is on record again.
	c.mu.Lock()
	hadPages := f.pages != nil
	f.pages = nil
	f.dropping = hadPages
	c.mu.Unlock()
	if !hadPages {
		return
	}

	yield()
	endDrop := f.Writeback.BeginDrop()
	opened := false
	c.withPathTo(f.node, func(path string) {
		fd, err := openToDropPages(path)
		if err == nil {
			opened = true
			_ = unix.Close(fd)
		}
	})
	if !opened {
		c.kernel.DropPages(f.node.ID)
	}
	endDrop()

	c.mu.Lock()
	defer c.mu.Unlock()
	f.dropping = false
	if f.pages == nil {
		delete(c.paged, f)
	}
}
