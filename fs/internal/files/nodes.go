package files

import (
	"container/list"
	"maps"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// maxDepth ends a walk up the parents, which renames made behind the mount's back can turn into a loop.
const maxDepth = 10_000

type inode struct{ dev, ino uint64 }

func inodeOf(st *unix.Statx_t) inode { return inode{unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino} }

func birthOf(st *unix.Statx_t) int64 { return st.Btime.Sec*1e9 + int64(st.Btime.Nsec) }

// A node is a file that the kernel knows. It keeps no descriptor of its own
// unless it is open or in the cache: it is found again by its name.
type node struct {
	id      uint64
	inode   inode
	birth   int64 // tells it from a later file with the same inode number
	lookups uint64
	parent  *node
	name    string
	dir     bool

	file  *ref // an O_PATH descriptor, while cached
	place *list.Element
	open  *openState // while it has handles
}

// openState is what all handles of a node must agree on.
type openState struct {
	handles []*Handle
	decide  sync.Once
	backing int32 // the kernel's id for passthrough, or 0
	direct  atomic.Bool
}

// A ref is a descriptor that stays open while anyone uses it.
type ref struct {
	fd    int
	users atomic.Int32
}

func newRef(fd int) *ref { return (&ref{fd: fd}).share() }

func (r *ref) share() *ref { r.users.Add(1); return r }

func (r *ref) drop() {
	if r != nil && r.users.Add(-1) == 0 {
		_ = unix.Close(r.fd)
	}
}

func statAt(dir int, name string, flags int) (st unix.Statx_t, err error) {
	err = unix.Statx(dir, name, flags|unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &st)
	return st, err
}

func statFD(fd int) (unix.Statx_t, error) { return statAt(fd, "", unix.AT_EMPTY_PATH) }

// reopen opens the very file that a descriptor has.
func (fs *FS) reopen(fd, flags int) (int, error) {
	return unix.Openat(fs.procFD, strconv.Itoa(fd), flags|unix.O_CLOEXEC, 0)
}

func (fs *FS) node(id uint64) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.nodes[id]
}

// hold returns a descriptor of the node's file, which the caller drops. If the
// name now leads elsewhere it fails with ESTALE, and the kernel looks it up again.
func (fs *FS) hold(n *node) (*ref, error) {
	file, err := fs.find(n, 0)
	if err == unix.ESTALE {
		fs.renaming.Lock()
		defer fs.renaming.Unlock()
		return fs.find(n, 0)
	}
	return file, err
}

func (fs *FS) find(n *node, depth int) (*ref, error) {
	fs.mu.Lock()
	file, parent, name, birth := n.file, n.parent, n.name, n.birth
	if n.place != nil {
		fs.cached.MoveToFront(n.place)
	} else if file == nil && n.open != nil {
		file = n.open.handles[0].ref
	}
	if file != nil {
		defer fs.mu.Unlock()
		return file.share(), nil
	}
	fs.mu.Unlock()
	if parent == nil || depth > maxDepth {
		return nil, unix.ESTALE
	}
	dir, err := fs.find(parent, depth+1)
	if err != nil {
		return nil, err
	}
	defer dir.drop()
	file, st, err := openPath(dir.fd, name)
	if err == unix.ENOENT || err == nil && (inodeOf(&st) != n.inode || birthOf(&st) != birth) {
		file.drop()
		return nil, unix.ESTALE
	} else if err == nil && n.dir {
		fs.cache(n, file)
	}
	return file, err
}

func openPath(dir int, name string) (*ref, unix.Statx_t, error) {
	fd, err := unix.Openat(dir, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, unix.Statx_t{}, err
	}
	st, err := statFD(fd)
	if err != nil {
		_ = unix.Close(fd)
		return nil, st, err
	}
	return newRef(fd), st, nil
}

// cache keeps a descriptor of a directory, or of a file that is losing its name.
func (fs *FS) cache(n *node, file *ref) {
	var evicted *ref
	fs.mu.Lock()
	if n.file == nil && n.lookups > 0 {
		n.file, n.place = file.share(), fs.cached.PushFront(n)
		if fs.cached.Len() > fs.cacheLimit {
			evicted = fs.uncache(fs.cached.Back().Value.(*node))
		}
	}
	fs.mu.Unlock()
	evicted.drop()
}

func (fs *FS) uncache(n *node) *ref {
	file := n.file
	if n.place != nil {
		fs.cached.Remove(n.place)
	}
	n.file, n.place = nil, nil
	return file
}

// enter counts one lookup of a file, and describes it to the kernel. created
// says that the file is new, whatever a node with its inode number claims.
func (fs *FS) enter(parent *node, name string, st *unix.Statx_t, created bool, out *fuse.EntryOut) *node {
	key, dir := inodeOf(st), st.Mode&unix.S_IFMT == unix.S_IFDIR
	fs.mu.Lock()
	n := fs.byInode[key]
	// A descriptor pins its inode number, so a node with one is this very file.
	if n == nil || n.file == nil && n.open == nil && (created || n.birth != birthOf(st) || n.dir != dir) {
		fs.lastID++
		n = &node{id: fs.lastID, inode: key, dir: dir}
		fs.nodes[n.id], fs.byInode[key] = n, n
		fs.peak = max(fs.peak, len(fs.nodes))
	}
	n.lookups++
	if n.birth = birthOf(st); n.id != fuse.FUSE_ROOT_ID {
		n.parent, n.name = parent, name
	}
	fs.mu.Unlock()
	out.NodeId = n.id
	out.SetEntryTimeout(cacheFor)
	out.SetAttrTimeout(cacheFor)
	fs.describe(st, &out.Attr)
	return n
}

// Forget implements fuse.RawFileSystem.
func (fs *FS) Forget(id, lookups uint64) {
	var file *ref
	fs.mu.Lock()
	if n := fs.nodes[id]; n != nil && id != fuse.FUSE_ROOT_ID {
		if n.lookups -= min(lookups, n.lookups); n.lookups == 0 {
			file = fs.uncache(n)
			delete(fs.nodes, id)
			if fs.byInode[n.inode] == n {
				delete(fs.byInode, n.inode)
			}
		}
	}
	if fs.tidy == nil && fs.peak > 10_000 && len(fs.nodes) < fs.peak/4 {
		fs.tidy = time.AfterFunc(500*time.Millisecond, fs.shrink)
	}
	fs.mu.Unlock()
	file.drop()
}

// shrink gives back the memory of forgotten nodes, which Go's maps would keep.
func (fs *FS) shrink() {
	fs.mu.Lock()
	fs.nodes, fs.byInode = maps.Collect(maps.All(fs.nodes)), maps.Collect(maps.All(fs.byInode))
	fs.peak, fs.tidy = len(fs.nodes), nil
	fs.mu.Unlock()
	debug.FreeOSMemory()
}

// Path returns a node's latest name, from the root and without a leading slash.
func (fs *FS) Path(id uint64) string {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	var names []string
	for n := fs.nodes[id]; n != nil && n.parent != nil && len(names) < maxDepth; n = n.parent {
		names = append(names, n.name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// With runs op on a descriptor, which may be O_PATH, of a node's file.
func (fs *FS) With(id uint64, op func(fd int) error) fuse.Status {
	return fs.on(id, func(_ *node, fd int) error { return op(fd) })
}
