// Package passthrough carries out a mount's file operations on its source. It knows nothing of locks.
//
// [FS] has no state of its own. Each operation is a few steps on these parts:
//
//	handles    open files, and the path that their data takes
//	cache      what the kernel has cached, and how to make it drop that
//	perm       with whose rights a request runs
//	inodes     nodes, their names, and the way from a node to its backing file
//	attrs      what the kernel was told of one node's attributes
//	source     the system calls on the source
//
// A typical operation gets a descriptor of its node (withNode), asks perm how far the kernel's
// permission check can be trusted, makes its one system call through perm.Checker.Run, and then
// describes the result to the kernel.
//
// Invariant: apart from locks, a request has the result that its system call would have on the
// source. The package has no mutex. Those of its parts are taken in the order of the list above.
package passthrough

import (
	"log/slog"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/cache"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/perm"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/mounts"
)

// Kernel is what the filesystem asks of the kernel. Package fusedev provides it.
type Kernel interface {
	cache.Kernel
	handles.Kernel
}

// Config is what New needs.
type Config struct {
	// Root is a descriptor of the source, which the FS takes over unless New fails.
	Root int
	// Mount is the mount itself, with its mount point as it was at first.
	Mount  mounts.Mount
	Kernel Kernel
	Log    *slog.Logger

	// Passthrough, MirrorsLocks, Remote and DirectMappings are as in handles.Config.
	Passthrough, MirrorsLocks, Remote, DirectMappings bool
	// Enforced says, by its path from the root, whether locks on a file are mandatory. It may be nil.
	Enforced func(path string) bool
	// LeadsToMount says, by its path from the root, whether a directory has an inner mount at or
	// below it. It may be nil.
	LeadsToMount func(path string) bool

	// Generation goes with each node ID, so that a file handle which a program has saved from an
	// earlier mount leads to no file of this one.
	Generation uint64
	// OnNodeChange and Recorder hear of changes to the nodes and the handles. They may be nil.
	OnNodeChange func(node uint64)
	Recorder     handles.Recorder
}

// FS is the passthrough filesystem. It answers ENOSYS to what it does not implement.
type FS struct {
	fuse.RawFileSystem

	Source  *source.Source
	Nodes   *inodes.Table
	Perms   *perm.Checker
	Cache   *cache.Cache
	Handles *handles.Table

	config Config
}

var _ fuse.RawFileSystem = (*FS)(nil)

// New returns the filesystem of a directory, or of one file.
func New(config Config) (*FS, error) {
	src, err := source.Open(config.Root)
	if err != nil {
		return nil, err
	}
	nodes, err := inodes.New(inodes.Config{Source: src, Root: config.Root, Enforced: config.Enforced, OnChange: config.OnNodeChange})
	if err != nil {
		src.Close()
		return nil, err
	}
	fs := &FS{RawFileSystem: fuse.NewDefaultRawFileSystem(), Source: src, Nodes: nodes, config: config}
	fs.Perms = &perm.Checker{Source: src, Nodes: nodes, Kernel: config.Kernel, Remote: config.Remote}
	fs.Cache = cache.New(cache.Config{Source: src, Nodes: nodes, Kernel: config.Kernel, Mount: config.Mount, Remote: config.Remote})
	fs.Handles = handles.New(handles.Config{
		Source: src, Nodes: nodes, Perms: fs.Perms, Cache: fs.Cache,
		Kernel: config.Kernel, Log: config.Log, Recorder: config.Recorder,
		Passthrough: config.Passthrough, MirrorsLocks: config.MirrorsLocks, Remote: config.Remote, DirectMappings: config.DirectMappings,
	})
	return fs, nil
}

// Close closes every descriptor. No request may be under way.
func (fs *FS) Close() {
	fs.Cache.Stop()
	fs.Handles.Close()
	fs.Nodes.Close()
	fs.Source.Close()
}

// StatusOf returns the errno of a system call's error, and EIO for any other error.
func StatusOf(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if errno, ok := err.(unix.Errno); ok { //nolint:errorlint // system calls return it bare
		return fuse.Status(errno)
	}
	return fuse.EIO
}

// A file is a node together with a descriptor of its backing file, which may be an O_PATH one.
type file struct {
	*inodes.Node
	fd int
}

// child returns a name in a directory.
func (dir file) child(name string) inodes.Dentry { return inodes.Dentry{Parent: dir.Node, Name: name} }

// acquire returns a node's file for a request. The caller releases ref.
func (fs *FS) acquire(in *fuse.InHeader, id uint64) (f file, ref *source.FD, err error) {
	n := fs.Nodes.Get(id)
	if n == nil {
		return file{}, nil, unix.ESTALE
	}
	ref, err = fs.Nodes.Acquire(n)
	if err == unix.ESTALE {
		err = fs.Perms.Retries.Begin(in.Pid)
	}
	if err != nil {
		return file{}, nil, err
	}
	return file{n, ref.Num}, ref, nil
}

// withNode runs an operation on the file of a request's node.
func (fs *FS) withNode(in *fuse.InHeader, op func(file) error) fuse.Status {
	f, ref, err := fs.acquire(in, in.NodeId)
	if err != nil {
		return StatusOf(err)
	}
	defer ref.Release()
	return StatusOf(op(f))
}

// withTwoNodes is withNode for a request that names a second node.
func (fs *FS) withTwoNodes(in *fuse.InHeader, otherID uint64, op func(f, other file) error) fuse.Status {
	return fs.withNode(in, func(f file) error {
		other, ref, err := fs.acquire(in, otherID)
		if err != nil {
			return err
		}
		defer ref.Release()
		return op(f, other)
	})
}

// WithFD runs op on a descriptor of a request's node, which may be an O_PATH one.
func (fs *FS) WithFD(in *fuse.InHeader, op func(fd int) error) fuse.Status {
	return fs.withNode(in, func(f file) error { return op(f.fd) })
}

// checkPath returns how far the kernel's check of the path to a file can be trusted.
func (fs *FS) checkPath(in *fuse.InHeader, f file) perm.Staleness {
	return fs.Perms.CheckPath(in, f.Node, f.fd)
}

// StatFs implements fuse.RawFileSystem.
func (fs *FS) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	// Package cache asks only so as to make the kernel look a path up again.
	if selfclient.Is(in.Pid) {
		return fuse.Status(unix.ESTALE)
	}
	return fs.WithFD(in, func(fd int) error {
		var st unix.Statfs_t
		err := unix.Fstatfs(fd, &st)
		*out = fuse.StatfsOut{
			Blocks: st.Blocks, Bfree: st.Bfree, Bavail: st.Bavail, Files: st.Files, Ffree: st.Ffree,
			Bsize: uint32(st.Bsize), NameLen: uint32(st.Namelen), Frsize: uint32(st.Frsize),
		}
		return err
	})
}
