// Package inodes has the files that the kernel knows, with the names by which it found them, and
// gets from a node back to its backing file.
//
// The kernel may know millions of files, so a [Node] normally keeps no descriptor. It is found
// again from its parent's descriptor and one name, or else by its file handle, and the result is
// checked by inode number and birth time. Descriptors are kept only for open files, for some
// recently used directories, and for some files that no name may lead to any more.
//
// # Invariants
//
//   - One backing file has at most one node that lookups return, whatever names it has.
//   - A node never comes to stand for another file. A new file with an old inode number gets a new
//     node, and a node's ID is never used again.
//   - A node lasts until the kernel has forgotten each of its lookups.
//
// # Mutexes
//
// The order is Table.renaming, Table.mu, and then a node's attrs.Cached. Table.mu is never held
// while a name is resolved.
package inodes

import (
	"bytes"
	"container/list"
	"maps"
	"runtime/debug"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A Node is a file that the kernel knows. Its exported fields never change.
type Node struct {
	ID    uint64
	Inode proc.Inode // of the backing file
	IsDir bool
	Attrs attrs.Cached

	// fileHandle is nil where the daemon cannot open files by handle. It never changes.
	fileHandle *unix.FileHandle

	// Table.mu guards the rest.
	lookups  uint64
	lookedUp time.Duration // the proc.Uptime of the latest
	dentries []Dentry      // the latest first; the slice is replaced, never changed in place
	enforced bool          // see enforced.go
	keptFD   *source.FD    // see descriptors.go
	keptAt   *list.Element // its place in Table.recent or Table.pinned
	openFDs  *list.List    // of the *source.FD of its handles, or nil if it has none
}

// Config is what New needs.
type Config struct {
	Source *source.Source
	// Root is a descriptor of the source, which the table takes over unless New fails.
	Root int
	// Enforced says, by its path from the root, whether locks on a file are mandatory. It may be nil.
	Enforced func(path string) bool
	// OnChange hears that a node's [Table.Snapshot] has changed. It runs with mutexes held, and so
	// may only record the change. It may be nil.
	OnChange func(node uint64)
}

// Table has the nodes of one mount.
type Table struct {
	source     *source.Source
	isEnforced func(path string) bool
	onChange   func(node uint64)

	// renaming is held shared while a name changes, and exclusively by a search that has to see
	// the names stand still.
	renaming sync.RWMutex

	mu          sync.Mutex // guards what follows, and part of each node
	byID        map[uint64]*Node
	byInode     map[proc.Inode]*Node
	lastID      uint64
	peak        int  // the greatest len(byID) since the maps were made
	shrinking   bool // a timer is going to call shrink
	recent      fdCache
	pinned      fdCache
	wasEnforced map[proc.Inode]int64 // the birth times of enforced files that the kernel has forgotten
}

// New returns a table that has only the root.
func New(config Config) (*Table, error) {
	st, err := source.Stat(config.Root)
	if err != nil {
		return nil, err
	}
	t := &Table{
		source:      config.Source,
		isEnforced:  config.Enforced,
		onChange:    config.OnChange,
		byID:        map[uint64]*Node{},
		byInode:     map[proc.Inode]*Node{},
		lastID:      fuse.FUSE_ROOT_ID,
		wasEnforced: map[proc.Inode]int64{},
	}
	if t.onChange == nil {
		t.onChange = func(uint64) {}
	}
	t.sizeFDCaches()

	root := &Node{ID: fuse.FUSE_ROOT_ID, Inode: source.InodeOf(&st), IsDir: source.IsDir(&st), lookups: 1}
	root.keptFD = source.NewFD(config.Root)
	root.Attrs.Init(root.ID, attrs.State{Rights: attrs.RightsOf(&st)}, 0, t.onChange)
	t.insertLocked(root)
	return t, nil
}

// Close closes the descriptors that the table keeps. No request may be under way.
func (t *Table) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, n := range t.byID {
		t.takeKeptFDLocked(n).Release()
	}
}

// IsRoot reports whether the node is the mount's root, which has no name and is never forgotten.
func (n *Node) IsRoot() bool { return n.ID == fuse.FUSE_ROOT_ID }

// Get returns the node with an ID, or nil.
func (t *Table) Get(id uint64) *Node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id]
}

// ByInode returns the latest node of a backing inode, or nil.
func (t *Table) ByInode(inode proc.Inode) *Node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byInode[inode]
}

func (t *Table) insertLocked(n *Node) {
	t.byID[n.ID] = n
	t.byInode[n.Inode] = n
	t.peak = max(t.peak, len(t.byID))
}

// A LookupResult is a file as a lookup has found it.
type LookupResult struct {
	Dentry
	Stat       unix.Statx_t
	FileHandle *unix.FileHandle // or nil
	// Created says that the file is new, even if it looks like that of an existing node.
	Created bool
}

// Add counts one lookup of a file, whose attributes the kernel is about to be told. It returns the
// file's node, which it makes if need be.
func (t *Table) Add(found *LookupResult) *Node {
	st := &found.Stat
	inode := source.InodeOf(st)
	t.mu.Lock()
	defer t.mu.Unlock()

	n := t.byInode[inode]
	if n == nil || !t.isSameFileLocked(n, found) {
		t.lastID++
		n = &Node{ID: t.lastID, Inode: inode, IsDir: source.IsDir(st), fileHandle: found.FileHandle}
		n.Attrs.Init(n.ID, attrs.State{Rights: attrs.RightsOf(st)}, st.Size, t.onChange)
		t.insertLocked(n)
		if found.Created {
			delete(t.wasEnforced, inode)
		}
	}
	n.lookups++
	n.lookedUp = proc.Uptime()
	n.Attrs.Record(st)
	t.addDentryLocked(n, found.Dentry)
	return n
}

// AddLookup counts a lookup of a node that was made by none of its names.
func (t *Table) AddLookup(n *Node, st *unix.Statx_t) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n.lookups++
	n.Attrs.Record(st)
}

// isSameFileLocked reports whether a lookup has found the file of the node that has its inode
// number, and not a later file to which the number has passed.
func (t *Table) isSameFileLocked(n *Node, found *LookupResult) bool {
	isOpen := n.openFDs != nil
	switch {
	case n.IsRoot():
		return true
	case (isOpen || n.keptFD != nil) && !t.source.IsNetwork():
		// A descriptor keeps a local file's number from being used again. A server does not care.
		return true
	case isOpen:
		return !found.Created && n.IsDir == source.IsDir(&found.Stat)
	case found.FileHandle != nil && n.fileHandle != nil:
		return bytes.Equal(found.FileHandle.Bytes(), n.fileHandle.Bytes())
	}
	known := n.Attrs.State()
	sameType := known.Mode&unix.S_IFMT == found.Stat.Mode&unix.S_IFMT
	return !found.Created && sameType && known.Birth == source.Nanos(found.Stat.Btime)
}

// Forget takes back so many lookups of a node, and removes it with the last.
func (t *Table) Forget(id, lookups uint64) {
	t.mu.Lock()
	kept := t.forgetLocked(id, lookups)
	t.mu.Unlock()
	kept.Release()
}

// forgetLocked returns the descriptor that a removed node has kept, or nil.
func (t *Table) forgetLocked(id, lookups uint64) *source.FD {
	n := t.byID[id]
	if n == nil || n.IsRoot() {
		return nil
	}
	n.lookups -= min(lookups, n.lookups)
	if n.lookups > 0 {
		return nil
	}

	kept := t.takeKeptFDLocked(n)
	delete(t.byID, id)
	if t.byInode[n.Inode] == n {
		delete(t.byInode, n.Inode)
		t.rememberEnforcedLocked(n, kept)
	}
	// The kernel forgets in bursts, so the maps are rebuilt only when one is likely to be over.
	if !t.shrinking && t.peak > 10_000 && len(t.byID) < t.peak/4 {
		t.shrinking = true
		time.AfterFunc(500*time.Millisecond, t.shrink)
	}
	return kept
}

// shrink gives back the memory of forgotten nodes, which Go's maps would keep.
func (t *Table) shrink() {
	t.mu.Lock()
	t.byID = maps.Collect(maps.All(t.byID))
	t.byInode = maps.Collect(maps.All(t.byInode))
	t.peak = len(t.byID)
	t.shrinking = false
	t.mu.Unlock()
	debug.FreeOSMemory()
}
