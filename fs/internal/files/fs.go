// Package files passes file operations through to a directory. It knows
// nothing of locks.
//
// Every operation works from a descriptor and at most one name, and follows no
// symbolic link. [FS.hold] is the one way from a node to its backing file.
// The kernel checks permissions (default_permissions), so the daemon acts with
// its own rights, except that it creates files under the caller's ids.
package files

import (
	"container/list"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// cacheFor is how long the kernel may keep a name or attributes. It bounds how
// late a change made directly in the source shows.
const cacheFor = time.Second

// Kernel registers files for kernel passthrough.
type Kernel interface {
	OpenBacking(fd int) (int32, error)
	CloseBacking(id int32)
}

// Config is what New needs.
type Config struct {
	Root   int    // an O_PATH descriptor of the source, which the FS takes over
	Dev    uint64 // the mount's own device
	Kernel Kernel // nil to move all data through the daemon
	// Direct says, by its path from the root, whether a file's I/O must bypass every cache.
	Direct func(path string) bool
}

// FS is the passthrough filesystem.
type FS struct {
	fuse.RawFileSystem
	config     Config
	privileged bool
	rootDev    uint64
	pins       bool // whether a removed file may be kept open
	local      bool // the source has nothing to do at a close, and copies nothing up
	procFD     int  // /proc/self/fd
	noBacking  atomic.Bool

	// renaming is held shared while a name changes, and exclusively by a search
	// that has to see names stand still.
	renaming sync.RWMutex

	mu         sync.Mutex // guards what follows, and the fields of every node
	nodes      map[uint64]*node
	byInode    map[inode]*node
	peak       int // of len(nodes), since the maps were made
	handles    map[uint64]*Handle
	lastID     uint64
	cached     list.List // of *node, the most recently used first
	cacheLimit int
	tidy       *time.Timer
}

var _ fuse.RawFileSystem = (*FS)(nil)

// New returns the filesystem of a directory.
func New(config Config) (*FS, error) {
	st, err := statFD(config.Root)
	if err != nil {
		return nil, err
	}
	procFD, err := unix.Open("/proc/self/fd", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: "/proc/self/fd", Err: err}
	}
	var limit unix.Rlimit
	var statfs unix.Statfs_t
	_, _ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit), unix.Fstatfs(config.Root, &statfs)
	root := &node{id: fuse.FUSE_ROOT_ID, inode: inodeOf(&st), lookups: 1, dir: true, file: newRef(config.Root)}
	return &FS{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), config: config, privileged: os.Geteuid() == 0,
		rootDev: root.inode.dev, procFD: procFD, lastID: root.id, cacheLimit: int(min(limit.Cur/8, 1024)),
		// NFS renames an open file instead of removing it, and then its directory is not empty.
		pins:  statfs.Type != unix.NFS_SUPER_MAGIC,
		local: slices.Contains([]int64{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC}, int64(statfs.Type)),
		nodes: map[uint64]*node{root.id: root}, byInode: map[inode]*node{root.inode: root}, handles: map[uint64]*Handle{},
	}, nil
}

func (fs *FS) isLocal(n *node) bool { return fs.local && n.inode.dev == fs.rootDev }

// Close closes every descriptor. No request may be under way.
func (fs *FS) Close() {
	for _, h := range fs.handles {
		h.ref.drop()
	}
	for _, n := range fs.nodes {
		n.file.drop()
	}
	_ = unix.Close(fs.procFD)
}

func status(err error) fuse.Status {
	if errno, ok := err.(unix.Errno); ok { //nolint:errorlint // system calls return it bare
		return fuse.Status(errno)
	} else if err != nil {
		return fuse.EIO
	}
	return fuse.OK
}

// on runs an operation on a descriptor of a node.
func (fs *FS) on(id uint64, op func(n *node, fd int) error) fuse.Status {
	n := fs.node(id)
	if n == nil {
		return fuse.Status(unix.ESTALE)
	}
	file, err := fs.hold(n)
	if err != nil {
		return status(err)
	}
	defer file.drop()
	return status(op(n, file.fd))
}

// StatFs implements fuse.RawFileSystem.
func (fs *FS) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return fs.on(in.NodeId, func(_ *node, fd int) error {
		var st unix.Statfs_t
		err := unix.Fstatfs(fd, &st)
		*out = fuse.StatfsOut{
			Blocks: st.Blocks, Bfree: st.Bfree, Bavail: st.Bavail, Files: st.Files, Ffree: st.Ffree,
			Bsize: uint32(st.Bsize), NameLen: uint32(st.Namelen), Frsize: uint32(st.Frsize),
		}
		return err
	})
}
