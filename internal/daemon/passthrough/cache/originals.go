package cache

import "sync/atomic"

// Package writeback keeps the original of a page, so that a write-back leaves the rest of that page
// alone. That doubles the page's memory. This file says which pages need one, and bounds their number.

// originalsState is that of a whole mount.
type originalsState struct {
	needed   atomic.Bool // see ExpectNeighbours
	dropping atomic.Bool // LimitOriginals is at work
}

// ExpectNeighbours says that the mount's locks may stand for parts of pages, of which an outsider can
// hold other parts. The caller then drops the pages that were read before.
func (c *Cache) ExpectNeighbours() { c.originals.needed.Store(true) }

// SetSoleWriter says whether the file's own lock keeps every other writer from all of it. It reports
// whether that was so before. When it ends, the caller drops the file's pages.
func (f *File) SetSoleWriter(sole bool) (was bool) { return f.soleWriter.Swap(sole) }

// NeedsOriginals reports whether a page that the kernel gets now may be written back beside a neighbour.
func (f *File) NeedsOriginals() bool {
	return f.cache.originals.needed.Load() && f.isMappable() && !f.soleWriter.Load() && !f.IsExclusive()
}

// LimitOriginals follows a read or a write. If there are too many originals, it has their pages
// dropped. It cannot wait for that, since the kernel waits for the present request first.
func (f *File) LimitOriginals() {
	c := f.cache
	if !f.Writeback.MountHasTooManyOriginals() {
		return
	}
	if atWork := c.originals.dropping.Swap(true); atWork {
		return
	}
	c.background.Go(func() {
		defer c.originals.dropping.Store(false)
		for _, file := range c.pagedFiles() {
			if file.Writeback.HasOriginals() {
				file.dropPages(NoYield)
			}
		}
	})
}

// HasOtherMappers reports whether more than one handle can change the file's pages through a mapping.
func (f *File) HasOtherMappers() bool { return f.mappers.Load() > 1 }
