// Package passthrough passes file operations through to a directory. It knows
// nothing of locks.
//
// Every operation works from a descriptor and at most one name, and follows no
// symbolic link. [FS.on] is the one way from a node to its backing file. The
// kernel checks permissions (default_permissions), and [FS.guard] makes sure
// that it did so against the file as it is now.
package passthrough

import (
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/writeback"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/statelog"
)

// cacheFor is how long the kernel may keep a name or attributes. It bounds how
// late a change made directly in the source shows.
const cacheFor = time.Second

// Kernel is what the filesystem asks of the kernel; see package device.
type Kernel interface {
	OpenBacking(fd int) (int32, error)
	CloseBacking(id int32)
	CloseStrayBackings(inUse map[int32]bool)
	// Yield lets other requests be served while this one waits.
	Yield()
	// Offers reports whether the kernel has a feature, such as fuse.CAP_PASSTHROUGH.
	Offers(capability uint64) bool
	DropAttributes(node uint64)
	DropPages(node uint64)
	DropName(parent uint64, name string)
}

// Config is what New needs.
type Config struct {
	Root   int    // a descriptor of the source, which the FS takes over
	Dir    string // the mount point, as it was at first
	Dev    uint64 // the mount's own device
	Kernel Kernel
	// Passthrough lets the kernel move data without the daemon, where it can.
	Passthrough bool
	// Remote says that other hosts share the source, and the kernel drops pages by itself.
	Remote bool
	// Enforced says, by its path from the root, whether a file's I/O must reach the daemon. It may be nil.
	Enforced func(path string) bool
	// LeadsToMount says, by its path from the root, whether a directory has an inner mount at or below it. It may be nil.
	LeadsToMount func(path string) bool
	// DirectMappings says that the kernel, if it is new enough, has been told that files with direct I/O can be mapped.
	DirectMappings bool
	// Book keeps what another server would need to take over. It may be nil.
	Book *statelog.Bucket
	Log  *slog.Logger
}

// FS is the passthrough filesystem.
type FS struct {
	fuse.RawFileSystem
	config           Config
	privileged       bool
	fineTimes        func() bool // hasFineTimes, asked once
	rootDev          uint64
	kind             int64  // of the source, as statfs gives it
	generation       uint64 // tells this daemon's nodes from an earlier one's, in a saved file handle
	procFD           int    // /proc/self/fd
	mountFD          int    // for open_by_handle_at, or -1
	flags            atomic.Uintptr
	dir              atomic.Pointer[string] // the mount point, as it was last found
	noBacking        atomic.Bool
	keepsWriteAccess atomic.Bool
	background       sync.WaitGroup
	writebacks       writeback.Usage
	retries          retries
	// renaming is held shared while a name changes, and exclusively by a search
	// that has to see names stand still.
	renaming sync.RWMutex

	mu       sync.Mutex // guards what follows, and the fields of every node
	nodes    map[uint64]*node
	byInode  map[inode]*node
	peak     int // of len(nodes), since the maps were made
	tidy     *time.Timer
	handles  map[uint64]*Handle
	lastID   uint64
	dirs     holders // of directories that were used lately
	pins     holders // of files that a name may no longer lead to
	aliases  map[string]*node
	enforced map[inode]int64 // the births of files that have had an enforced name
	paged    map[*node]*pages
	dropping map[*node]bool // those whose pages are on their way out
	sweeper  *time.Timer    // nil while there is nothing to sweep
	kept
}

var _ fuse.RawFileSystem = (*FS)(nil)

// New returns the filesystem of a directory, or of one file.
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
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit)
	_ = unix.Fstatfs(config.Root, &statfs)
	root := &node{id: fuse.FUSE_ROOT_ID, inode: inodeOf(&st), lookups: 1, dir: isDir(&st), file: newRef(config.Root)}
	root.told.rights = rightsOf(&st)
	fs := &FS{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), config: config, privileged: os.Geteuid() == 0,
		rootDev: root.inode.dev, kind: int64(statfs.Type), generation: uint64(rand.Uint32()), procFD: procFD, mountFD: -1, lastID: root.id,
		nodes: map[uint64]*node{root.id: root}, byInode: map[inode]*node{root.inode: root}, handles: map[uint64]*Handle{},
		aliases: map[string]*node{}, enforced: map[inode]int64{}, paged: map[*node]*pages{},
		dropping: map[*node]bool{},
	}
	fs.dir.Store(&config.Dir)
	fs.fineTimes = sync.OnceValue(fs.hasFineTimes)
	fs.dirs.limit = int(min(limit.Cur/8, 1024))
	fs.pins.limit = int(min(limit.Cur/8, 16384))
	if fs.privileged && root.dir && fs.isLocal(root) {
		fs.mountFD, _ = fs.reopen(config.Root, unix.O_RDONLY)
	}
	return fs, nil
}

// isLocal reports whether a node's filesystem has nothing to do at a close, and copies nothing up.
func (fs *FS) isLocal(n *node) bool {
	return n.inode.dev == fs.rootDev && slices.Contains([]int64{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC}, fs.kind)
}

// SetFlags tells the filesystem the mount's generic options, as unix.MS_SYNCHRONOUS and its kin.
func (fs *FS) SetFlags(flags uintptr) { fs.flags.Store(flags) }

func (fs *FS) has(flags uintptr) bool { return fs.flags.Load()&flags != 0 }

// Close closes every descriptor. No request may be under way.
func (fs *FS) Close() {
	fs.StopSweeping()
	for _, h := range fs.handles {
		h.close()
	}
	for _, n := range fs.nodes {
		n.file.drop()
	}
	_ = unix.Close(fs.procFD)
	_ = unix.Close(fs.mountFD)
}

func status(err error) fuse.Status {
	if errno, ok := err.(unix.Errno); ok { //nolint:errorlint // system calls return it bare
		return fuse.Status(errno)
	}
	if err != nil {
		return fuse.EIO
	}
	return fuse.OK
}

// on runs an operation on a descriptor of a node.
func (fs *FS) on(in *fuse.InHeader, id uint64, op func(n *node, fd int) error) fuse.Status {
	n := fs.node(id)
	if n == nil {
		return fuse.Status(unix.ESTALE)
	}
	file, err := fs.hold(n)
	if err == unix.ESTALE {
		err = fs.retries.begin(in.Pid)
	}
	if err != nil {
		return status(err)
	}
	defer file.drop()
	return status(op(n, file.fd))
}

// With runs op on a descriptor, which may be O_PATH, of a request's node.
func (fs *FS) With(in *fuse.InHeader, op func(fd int) error) fuse.Status {
	return fs.on(in, in.NodeId, func(_ *node, fd int) error { return op(fd) })
}

// StatFs implements fuse.RawFileSystem.
func (fs *FS) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	if selfclient.Is(in.Pid) {
		return fuse.Status(unix.ESTALE) // see lookAgain
	}
	return fs.With(in, func(fd int) error {
		var st unix.Statfs_t
		err := unix.Fstatfs(fd, &st)
		*out = fuse.StatfsOut{
			Blocks: st.Blocks, Bfree: st.Bfree, Bavail: st.Bavail, Files: st.Files, Ffree: st.Ffree,
			Bsize: uint32(st.Bsize), NameLen: uint32(st.Namelen), Frsize: uint32(st.Frsize),
		}
		return err
	})
}

// settle puts a change to a file or directory on the disk, if the mount has one of the flags.
func (fs *FS) settle(fd int, flags uintptr) error {
	if !fs.has(flags) {
		return nil
	}
	st, err := statFD(fd)
	if err != nil || !isDir(&st) && st.Mode&unix.S_IFMT != unix.S_IFREG {
		return err // to open anything else would have effects of its own
	}
	open, err := fs.reopenOwn(fd, unix.O_RDONLY)
	if err != nil {
		unix.Sync() // a user's own file that it may not read
		return nil
	}
	defer unix.Close(open)
	return unix.Fsync(open)
}
