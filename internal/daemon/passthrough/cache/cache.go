// Package cache makes the kernel drop what it has cached of the mount, when that is out of date: a
// file's pages, its size, and the names that lead to it.
//
// It is what lets the next holder of a lock see all that the last one did, even if that one used the
// source directly. [File.Refresh] and [File.RefreshOthers] follow each grant, and [File.WriteBack] and
// [File.WriteBackOthers] precede each unlock.
//
// Without passthrough the kernel keeps pages of an open file. Left to itself it would drop them
// whenever the file's time changes, and so after each of the mount's own writes. The daemon
// decides instead. Beside a grant, an unlock and an open, the pages go
//
//   - before the kernel hears of a change that is not the mount's own, and
//   - within attrs.CacheTime of any change, since an outsider's can hide behind one of the mount's.
//
// There are two exceptions. A file that the mount has to itself keeps its pages; see
// [File.SetExclusive]. And on a source that other hosts share, the kernel's own way stands. That
// ends reads from the cache when the daemon has died, and with it the locks that kept those hosts out.
//
// The kernel's notifications for pages and names can block for good. So the daemon instead opens or
// stats the file through its own mount, on a thread of package selfclient.
//
// # Mutexes
//
// File.refreshing is held while the daemon waits for the kernel. It comes first, and no request of
// a client thread takes it. Cache.mu, toldNodes.mu and aliases.mu guard only fields, and nothing waits under them.
package cache

import (
	"sync"
	"sync/atomic"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/writeback"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/periodic"
)

// Kernel is what this package asks of the kernel. Package fusedev describes the methods.
type Kernel interface {
	Yield()
	DropAttributes(node uint64)
	DropPages(node uint64)
	DropName(parent uint64, name string)
}

// Config is what New needs.
type Config struct {
	Source *source.Source
	Nodes  *inodes.Table
	Kernel Kernel
	// Mount is the mount itself, of which Dir and Dev are used.
	Mount mounts.Mount
	// Remote says that other hosts share the source, and that the kernel drops pages by itself.
	Remote bool
}

// Cache knows what the kernel has cached of one mount.
type Cache struct {
	source *source.Source
	nodes  *inodes.Table
	kernel Kernel
	remote bool

	mount      atomic.Pointer[mounts.Mount] // with the mount point as it was last found
	aliases    aliases
	told       toldNodes
	originals  originalsState
	sweeper    *periodic.Task
	background sync.WaitGroup // counts the work that has outlasted its request

	mu   sync.Mutex // guards what follows, and part of each File
	open map[*inodes.Node]*File
	// paged has the files that have pages, or whose pages are being dropped.
	paged map[*File]bool
	// everPaged has the open files that have had pages.
	everPaged map[*File]bool
}

// New returns a Cache for a mount of which the kernel has no pages yet.
func New(config Config) *Cache {
	c := &Cache{
		source: config.Source,
		nodes:  config.Nodes,
		kernel: config.Kernel,
		remote: config.Remote,
		open:   map[*inodes.Node]*File{},
		paged:  map[*File]bool{},

		everPaged: map[*File]bool{},
	}
	c.mount.Store(&config.Mount)
	c.told.nodes = map[*inodes.Node]told{}
	c.told.asks = map[*inodes.Node]int{}
	c.told.pruner = periodic.New(attrs.CacheTime, c.told.prune)
	c.sweeper = periodic.New(sweepEvery, c.sweep)
	return c
}

// Stop returns when nothing here uses the kernel's connection any more.
func (c *Cache) Stop() {
	c.sweeper.Stop()
	c.told.pruner.Stop()
	c.background.Wait()
}

// A File is the cached state of a node, for as long as that has any handle.
type File struct {
	// Writeback has what mappings of the file have changed.
	Writeback *writeback.File

	cache *Cache
	node  *inodes.Node

	mappers    atomic.Int32 // handles through which a mapping can change the pages
	exclusive  atomic.Bool
	soleWriter atomic.Bool // see SetSoleWriter

	// refreshing is held while the kernel's view is brought up to date. Whoever then finds nothing
	// left to do can rely on the one before it having finished.
	refreshing sync.Mutex

	// Cache.mu guards these.
	pages    *pageState // nil if the kernel has none
	dropping bool
}

// Open returns the File of a node that has just got its first handle.
func (c *Cache) Open(n *inodes.Node, mapped *writeback.File) *File {
	f := &File{Writeback: mapped, cache: c, node: n}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.open[n] = f
	return f
}

// Close follows the release of the node's last handle. The kernel drops the pages at the next open.
func (f *File) Close() {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.open, f.node)
	delete(c.paged, f)
	delete(c.everPaged, f)
	f.pages = nil
}

// AddMappers counts handles that are open for reading and writing, or with -1 uncounts one.
func (f *File) AddMappers(count int32) { f.mappers.Add(count) }

func (f *File) isMappable() bool { return f.mappers.Load() > 0 }

// SetExclusive says whether programs outside the mount are kept from the file. While they are, the
// mount's pages are the only copy in use, and nothing needs to drop them.
func (f *File) SetExclusive(exclusive bool) { f.exclusive.Store(exclusive) }

// IsExclusive returns what SetExclusive has set.
func (f *File) IsExclusive() bool { return f.exclusive.Load() }
