package passthrough

import (
	"bytes"
	"container/list"
	"maps"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
)

const (
	// maxDepth ends a walk up the parents, which renames made behind the mount's back can turn into a loop.
	maxDepth = 10_000
	maxLinks = 8
)

type inode struct{ dev, ino uint64 }

func inodeOf(st *unix.Statx_t) inode { return inode{unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino} }

func nanos(t unix.StatxTimestamp) int64 { return t.Sec*1e9 + int64(t.Nsec) }

func isDir(st *unix.Statx_t) bool { return st.Mode&unix.S_IFMT == unix.S_IFDIR }

// A link is a name by which the kernel has found a node.
type link struct {
	parent *node
	name   string
	fate
}

// The fate of a link goes from leads to gone when the mount itself changes the
// name. When an outsider does, it is strayed until the kernel has been told.
type fate uint8

const (
	leads   fate = 0
	strayed fate = 1
	gone    fate = 2
)

// A node is a file that the kernel knows.
type node struct {
	id       uint64
	inode    inode
	birth    int64            // tells it from a later file with the same inode number,
	handle   *unix.FileHandle // and so does this, exactly, where there is one
	dir      bool
	lookups  uint64
	lookedUp time.Duration // see uptime
	links    []link        // the latest first; the slice is replaced, never changed

	told      told
	seen      version // as of the last grant
	described summary // as of the last grant that made the kernel forget its attributes
	sized     uint64  // the kernel takes it to have at least this size
	enforced  bool

	file  *ref // an O_PATH descriptor, while it is in FS.dirs or FS.pins
	place *list.Element
	open  *openState // while it has handles

	counted uint64 // its lookups in the ledger, which has only those whose replies are certain
	unsaved bool
}

var started = time.Now()

func uptime() time.Duration { return time.Since(started) }

func (fs *FS) node(id uint64) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.nodes[id]
}

func (fs *FS) nodeOf(st *unix.Statx_t) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.byInode[inodeOf(st)]
}

func (fs *FS) linksOf(n *node) []link {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return n.links
}

// link needs mu.
func (fs *FS) link(n *node, l link) {
	if n.id != fuse.FUSE_ROOT_ID && (len(n.links) == 0 || n.links[0] != l) {
		others := slices.DeleteFunc(slices.Clone(n.links), func(old link) bool { return n.dir || old.fate == gone || old.is(l) })
		n.links = append([]link{l}, others[:min(len(others), maxLinks-1)]...)
		fs.touch(n)
	}
	fs.noteName(n)
}

// noteName needs mu. Once a file has had an enforced name, it stays enforced, even if the kernel forgets it.
func (fs *FS) noteName(n *node) {
	if fs.config.Enforced == nil || n.dir || n.enforced {
		return
	}
	birth, known := fs.enforced[n.inode]
	n.enforced = known && birth == n.birth || slices.ContainsFunc(n.links, func(l link) bool { return fs.config.Enforced(pathOf(l)) })
	if n.enforced {
		fs.touch(n)
	}
}

func (l link) is(other link) bool { return l.parent == other.parent && l.name == other.name }

// unlink notes that a name no longer leads to the node, which may be nil.
func (fs *FS) unlink(n *node, l link, now fate) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n != nil && slices.ContainsFunc(n.links, l.is) {
		n.links = append(slices.DeleteFunc(slices.Clone(n.links), l.is), link{l.parent, l.name, now})
		fs.touch(n)
	}
}

// A sighting is a file as a lookup finds it.
type sighting struct {
	link
	st      unix.Statx_t
	handle  *unix.FileHandle
	created bool // the file is new, whatever a node with its inode number claims
}

// shows needs mu. It reports whether a sighting is of the node that has its inode number.
func (fs *FS) shows(s *sighting, n *node) bool {
	// A descriptor keeps a number from passing to a new file, but not on a server.
	if !backing.Remote(fs.kind) && (n.file != nil || n.open != nil) || n.id == fuse.FUSE_ROOT_ID {
		return true
	}
	if n.open != nil {
		return !s.created && n.dir == isDir(&s.st)
	}
	if s.handle != nil && n.handle != nil {
		return bytes.Equal(s.handle.Bytes(), n.handle.Bytes())
	}
	return !s.created && n.birth == nanos(s.st.Btime) && n.told.mode&unix.S_IFMT == s.st.Mode&unix.S_IFMT
}

// enter counts one lookup of a file, and describes it to the kernel.
func (fs *FS) enter(s *sighting, out *fuse.EntryOut) *node {
	key := inodeOf(&s.st)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.byInode[key]
	if n == nil || !fs.shows(s, n) {
		fs.lastID++
		n = &node{id: fs.lastID, inode: key, dir: isDir(&s.st), handle: s.handle, sized: s.st.Size, told: told{rights: rightsOf(&s.st)}}
		fs.nodes[n.id] = n
		fs.byInode[key] = n
		fs.peak = max(fs.peak, len(fs.nodes))
		if s.created {
			delete(fs.enforced, key)
		}
	}
	n.lookedUp = uptime()
	fs.entry(n, &s.st, out)
	fs.link(n, s.link)
	return n
}

// entry needs mu.
func (fs *FS) entry(n *node, st *unix.Statx_t, out *fuse.EntryOut) {
	n.lookups++
	fs.retell(n, st)
	out.NodeId = n.id
	out.Generation = fs.generation
	out.SetEntryTimeout(cacheFor)
	out.SetAttrTimeout(cacheFor)
	fs.describe(st, &out.Attr)
}

// Forget implements fuse.RawFileSystem.
func (fs *FS) Forget(id, lookups uint64) {
	var file *ref
	defer func() { file.drop() }()
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.nodes[id]
	if n == nil || id == fuse.FUSE_ROOT_ID {
		return
	}
	n.lookups -= min(lookups, n.lookups)
	if n.lookups > 0 {
		return
	}
	file = fs.letGo(n)
	delete(fs.nodes, id)
	if fs.byInode[n.inode] == n {
		delete(fs.byInode, n.inode)
		delete(fs.enforced, n.inode)
		if n.enforced && !removed(file) {
			fs.enforced[n.inode] = n.birth
		}
	}
	if fs.tidy == nil && fs.peak > 10_000 && len(fs.nodes) < fs.peak/4 {
		fs.tidy = time.AfterFunc(500*time.Millisecond, fs.shrink)
	}
}

// removed reports whether there is a file, and it has no name left.
func removed(file *ref) bool {
	if file == nil {
		return false
	}
	st, err := statAt(file.fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC)
	return err == nil && st.Nlink == 0
}

// shrink gives back the memory of forgotten nodes, which Go's maps would keep.
func (fs *FS) shrink() {
	fs.mu.Lock()
	fs.nodes = maps.Collect(maps.All(fs.nodes))
	fs.byInode = maps.Collect(maps.All(fs.byInode))
	fs.peak = len(fs.nodes)
	fs.tidy = nil
	fs.mu.Unlock()
	debug.FreeOSMemory()
}

// pathOf needs mu.
func pathOf(l link) string {
	names := []string{l.name}
	for n := l.parent; len(n.links) > 0 && len(names) < maxDepth; n = n.links[0].parent {
		names = append(names, n.links[0].name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// Path returns a node's latest name, from the root and without a leading slash.
func (fs *FS) Path(id uint64) string {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n := fs.nodes[id]; n != nil && len(n.links) > 0 {
		return pathOf(n.links[0])
	}
	return ""
}

// Enforced reports whether Config.Enforced has chosen any name of the node.
func (fs *FS) Enforced(id uint64) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.nodes[id]
	if n != nil && n.open == nil {
		fs.noteName(n) // a directory above it may have been renamed
	}
	return n != nil && n.enforced
}
