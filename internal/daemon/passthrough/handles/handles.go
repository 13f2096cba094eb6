// Package handles has a mount's open files, and moves their data to and from the backing files.
//
// A [Handle] is one FUSE file handle, and so one open file description of some program. It has a
// backing descriptor of its own. The handles of one node share an openFile.
//
// # Invariants
//
//   - A handle's ID is never used again, so it can name a description in the lock tables.
//   - A handle's descriptor keeps its number until the release, though its description may be
//     replaced; see access.go.
//   - Either all handles of a node pass through, or none does. The kernel demands that.
//   - Data that a mapping has changed is written, or kept and tried again, or logged as lost.
//
// # Mutexes
//
// For a write the order is a handle's writeAccess.mu, its file's writeback.File, then lockFD.mu or
// directFD.mu. Each is held across a call on the source. Table.mu is never held across one. It
// comes before the mutexes of packages cache and inodes. A listing's mutex is held while its
// entries are looked up, and so comes before all the others.
package handles

import (
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/cache"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/perm"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/writeback"
	"github.com/rlfs/rlfs/internal/sys/periodic"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Kernel is what this package asks of the kernel. Package fusedev describes the methods.
type Kernel interface {
	OpenBacking(fd int) (int32, error)
	CloseBacking(id int32)
	Offers(capability uint64) bool
}

// Config is what New needs.
type Config struct {
	Source *source.Source
	Nodes  *inodes.Table
	Perms  *perm.Checker
	Cache  *cache.Cache
	Kernel Kernel
	Log    *slog.Logger
	// Recorder may be nil.
	Recorder Recorder

	// Passthrough lets the kernel move data without the daemon, where it can.
	Passthrough bool
	// MirrorsLocks says that locks are held in the kernel, so that passthrough is safe only with registration.go.
	MirrorsLocks bool
	// Remote says that other hosts share the source.
	Remote bool
	// DirectMappings says that the kernel, if it is new enough, has been told that handles with
	// FOPEN_DIRECT_IO can be mapped.
	DirectMappings bool
}

// Table has the handles of one mount.
type Table struct {
	config Config

	probeOnce        sync.Once
	hasPassthrough   bool        // set within probeOnce
	keepsWriteAccess atomic.Bool // see KeepWriteAccess
	mappedBlocks     writeback.Usage
	retrier          *periodic.Task // see retryAllUnwritten

	mu     sync.Mutex // guards what follows, and part of each handle and openFile
	byID   map[uint64]*Handle
	byNode map[uint64]*openFile
	lastID uint64
}

// New returns a table with no handles.
func New(config Config) *Table {
	if config.Recorder == nil {
		config.Recorder = noRecorder{}
	}
	t := &Table{config: config, byID: map[uint64]*Handle{}, byNode: map[uint64]*openFile{}}
	t.retrier = periodic.New(retryEvery, t.retryAllUnwritten)
	return t
}

// Close closes every handle's descriptors. No request may be under way.
func (t *Table) Close() {
	t.retrier.Stop()
	for _, h := range t.byID {
		h.closeDescriptors()
	}
}

// An openFile is what all the handles of a node share. It lasts from the first open to the last release.
type openFile struct {
	cache   *cache.File
	handles []*Handle // Table.mu guards it

	chooseBacking sync.Once
	backingID     int32        // the kernel's id for passthrough, or 0; set within chooseBacking
	bypassers     atomic.Int32 // handles that bypass the mount's pages
	lockFD        lockFD

	loggedFailure atomic.Bool // the log has said that its pages cannot be written
}

// A Handle is one open file description of the mount.
type Handle struct {
	ID   uint64
	Node *inodes.Node
	// OpenedAt is on the clock of proc.Uptime, or 0 if an earlier server has opened it.
	OpenedAt time.Duration

	table   *Table
	file    *openFile
	fd      *source.FD
	flags   int // with which fd was opened
	entry   inodes.OpenEntry
	access  writeAccess
	direct  directFD
	listing listing // used only if the node is a directory
	// bypasses says that its reads and writes reach the daemon, past the mount's pages. It is set
	// under Table.mu, before the kernel hears of the handle.
	bypasses bool

	// Table.mu guards these.
	index      int  // in file.handles
	pathChosen bool // see datapath.go
	splices    bool // it bypasses, and sendfile from it may read the mount's pages
	releasing  bool // its RELEASE has been read
}

// FD returns the backing descriptor, which lasts until the handle's release.
func (h *Handle) FD() int { return h.fd.Num }

// RetainFD returns a reference that makes the backing descriptor outlast the handle.
func (h *Handle) RetainFD() *source.FD { return h.fd.Retain() }

// Mode returns the access mode with which the file was opened, such as unix.O_RDWR.
func (h *Handle) Mode() int { return h.flags & unix.O_ACCMODE }

// IsWritable reports whether the file was opened for writing.
func (h *Handle) IsWritable() bool { return h.Mode() != unix.O_RDONLY }

// Cache returns what the kernel has cached of the handle's file.
func (h *Handle) Cache() *cache.File { return h.file.cache }

// Reopen returns a new description of the handle's file, for the daemon's own use.
func (h *Handle) Reopen(flags int) (int, error) {
	return h.table.config.Source.ReopenAsOwner(h.FD(), flags)
}

// Refresh makes the kernel's view of the file current. It calls yield before it waits. onlyMaps says
// that the holder will only map the file, stat it and write at given offsets.
func (h *Handle) Refresh(onlyMaps bool, yield func()) {
	size := cache.IfResized
	if h.PassesThrough() {
		if h.file.bypassers.Load() > 0 {
			size = cache.IfChanged
		} else if onlyMaps {
			size = cache.Never // a mapping goes by the backing file's size
		}
	}
	h.file.cache.Refresh(h.FD(), size, yield)
}

// Get returns the handle with an ID, or nil.
func (t *Table) Get(id uint64) *Handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id]
}

// OfNode returns a node's handles. Each may be released at any moment.
func (t *Table) OfNode(node uint64) []*Handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	if file := t.byNode[node]; file != nil {
		return slices.Clone(file.handles)
	}
	return nil
}

// fileOf returns nil for a node that has no handle.
func (t *Table) fileOf(node uint64) *openFile {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byNode[node]
}

// HasWriter reports whether a node is open for writing, other than by one handle that may be nil.
func (t *Table) HasWriter(node uint64, except *Handle) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	file := t.byNode[node]
	return file != nil && slices.ContainsFunc(file.handles, func(h *Handle) bool { return h.IsWritable() && h != except })
}

// allNodes stands for every node in a call of forEach.
const allNodes = 0

// forEach visits the handles of a node without Table.mu. Their descriptors stay open meanwhile,
// even if they are released.
func (t *Table) forEach(node uint64, visit func(*Handle)) {
	var handles []*Handle
	t.mu.Lock()
	if node == allNodes {
		handles = slices.Collect(maps.Values(t.byID))
	} else if file := t.byNode[node]; file != nil {
		handles = slices.Clone(file.handles)
	}
	for _, h := range handles {
		h.fd.Retain()
	}
	t.mu.Unlock()

	for _, h := range handles {
		visit(h)
		h.fd.Release()
	}
}

// Add makes a handle, which takes over a descriptor that was opened with those flags. For a regular
// file, [Handle.ChooseDataPath] has to follow.
func (t *Table) Add(n *inodes.Node, fd *source.FD, flags int) *Handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastID++
	h := t.addLocked(t.lastID, n, fd, flags)
	h.OpenedAt = proc.Uptime()
	return h
}

func (t *Table) addLocked(id uint64, n *inodes.Node, fd *source.FD, flags int) *Handle {
	file := t.byNode[n.ID]
	if file == nil {
		file = &openFile{}
		mapped := writeback.New(&t.mappedBlocks, blockStore{t.config.Recorder, n.ID}, file.needsOriginals)
		file.cache = t.config.Cache.Open(n, mapped)
		t.byNode[n.ID] = file
	}
	h := &Handle{ID: id, Node: n, table: t, file: file, fd: fd, flags: flags, index: len(file.handles)}
	h.entry = t.config.Nodes.AddOpen(n, fd)
	if h.Mode() == unix.O_RDWR {
		file.cache.AddMappers(1)
	}
	file.handles = append(file.handles, h)
	t.byID[id] = h
	return h
}

// Release ends a handle, and with the last of a node's handles all that they share.
func (t *Table) Release(h *Handle) {
	_ = h.RetryUnwritten() // what stays unwritten is logged as lost below
	wasLast := t.remove(h)
	if wasLast {
		h.discardUnwritten()
		if h.PassesThrough() {
			t.config.Kernel.CloseBacking(h.file.backingID)
		}
	}
	// The record goes first, so that it never names a descriptor that has been closed.
	t.config.Recorder.HandleReleased(h.ID)
	h.closeDescriptors()
}

func (t *Table) remove(h *Handle) (wasLast bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	file := h.file
	delete(t.byID, h.ID)
	t.config.Nodes.RemoveOpen(h.Node, h.entry)
	if h.Mode() == unix.O_RDWR {
		file.cache.AddMappers(-1)
	}
	if h.bypasses {
		file.bypassers.Add(-1)
	}

	// The last handle takes this one's place, since a file may have tens of thousands.
	last := len(file.handles) - 1
	file.handles[h.index] = file.handles[last]
	file.handles[h.index].index = h.index
	file.handles[last] = nil
	file.handles = file.handles[:last]
	if last > 0 {
		return false
	}
	delete(t.byNode, h.Node.ID)
	file.cache.Close()
	return true
}

func (h *Handle) closeDescriptors() {
	h.direct.close()
	h.fd.Release()
}

// ShareFD returns a reference to the descriptor of a handle that a node has with those flags, or
// nil. It is a last resort for when descriptors have run out, since the kernel reports a failed
// write-back only once to each description.
func (t *Table) ShareFD(n *inodes.Node, flags int) *source.FD {
	if n.Attrs.State().MayBeStale() {
		return nil // only a real open can tell whether the new rights allow this one
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	file := t.byNode[n.ID]
	if file == nil {
		return nil
	}
	for _, h := range file.handles {
		if h.flags != flags {
			continue
		}
		if h.tryMarkShared() {
			return h.fd.Retain()
		}
	}
	return nil
}
