// Package handover shows the next holder of a lock what the last one did, past the kernel's caches of
// the mount. Either of the two may have used the source directly.
//
//	handover.go   the write-back before a lock ends, and the refresh after a grant
//	pins.go       the kernel locks that keep outsiders away while that is not enough
//
// Invariant: when a holder gets its answer, the mount shows all that earlier holders have written.
// When an outsider gets a lock, the source has all that the mount's holders have written, or the loss
// has been logged.
//
// The package has no mutex. Its functions take a place in Config.SourceCalls, and those of [Pins] leave
// that to their caller. Each that takes a yield calls it before it waits for the kernel.
package handover

import (
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/table"
)

// Config is what the files of one mount share.
type Config struct {
	Files *passthrough.FS
	// Remote says that other hosts may change the source, without a sign here.
	Remote      bool
	SourceCalls source.Limiter
}

// A File is a node that is used for locking.
type File struct {
	config   *Config
	node     uint64
	location *locate.Location

	isDatabase atomic.Bool // a grant has shown it to be SQLite's, or LMDB's lock file
	// exclusiveUse is set while the file is a WAL database or a database's shared memory, and the mount has it to itself.
	exclusiveUse atomic.Pointer[dblocks.Use]
	exclusiveWAL atomic.Uint64 // the node of the WAL that goes with such an index, or 0
}

// NewFile returns the File of a node.
func NewFile(config *Config, node uint64, location *locate.Location) *File {
	return &File{config: config, node: node, location: location}
}

func (f *File) name() string { return f.config.Files.Nodes.Name(f.node) }

// Sibling finds another file of a WAL index's database: for app.db-shm and the suffix "-wal", the node of
// app.db-wal. It returns 0 if there is none, or if this file is no index. It asks the source.
func (f *File) Sibling(suffix string) uint64 {
	nodes := f.config.Files.Nodes
	index := nodes.Get(f.node)
	if index == nil {
		return 0
	}
	name, _ := nodes.LatestDentry(index)
	database, isIndex := strings.CutSuffix(name.Name, dblocks.IndexSuffix)
	if !isIndex {
		return 0
	}
	if node := nodes.Child(name.Parent, database+suffix); node != nil {
		return node.ID
	}
	return 0
}

// IsExclusive reports whether the mount has the file to itself.
func (f *File) IsExclusive() bool { return f.exclusiveUse.Load() != nil }

// A Grant is a lock that a handle has just got.
type Grant struct {
	table.Request
	// BeginsDatabase says that it has begun the mount's use of a database; see [Pins.Reserve].
	BeginsDatabase bool
	// InKernel says that it has been taken on the backing file too.
	InKernel bool
}

// AfterGrant precedes the answer to a new holder.
func (f *File) AfterGrant(h *handles.Handle, grant Grant, yield func()) {
	f.classify(h, grant.Request)
	f.config.SourceCalls.Enter()
	defer f.config.SourceCalls.Leave()

	// The source's own caches come first.
	exclusive := f.exclusiveUse.Load() != nil
	switch {
	case f.config.Remote && !exclusive:
		dropSourceCache(h.FD(), f.location.Filesystem)
		h.Node.Attrs.Invalidate()
	case f.location.Route == locate.MountTable && !grant.InKernel:
		// A lower rlfs mount refreshes itself when it is asked for a kernel lock, and has not been.
		_ = ioctl.Send(h.FD(), ioctl.Backing, &ioctl.BackingRequest{Op: ioctl.Refresh})
	}

	// SQLite maps its WAL index, and learns its size from fstat (unixShmMap in os_unix.c).
	onlyMaps := dblocks.IsInWALIndex(grant.Range, f.name)
	h.Refresh(onlyMaps, yield)
	// No outsider can have had a lock on a file that the mount has to itself.
	if grant.BeginsDatabase || !exclusive {
		h.Cache().RefreshOthers(yield)
	}
}

// classify learns from a lock which mapped pages an outsider may share.
func (f *File) classify(h *handles.Handle, lock table.Request) {
	if !f.isDatabase.Load() && (dblocks.IsSQLite(lock.Range, f.name) || dblocks.IsLMDBUser(lock.Range, f.name)) {
		f.isDatabase.Store(true)
	}
	// These databases keep their mapped files to one side of the mount; see pins.go.
	isDatabase := f.isDatabase.Load()
	if !isDatabase {
		f.config.Files.Cache.ExpectNeighbours()
	}
	writesAll := lock.Type == table.Write && lock.Range == table.Everything
	h.Cache().SetSoleWriter(isDatabase || writesAll)
}

// Resume stands in for the grants of an earlier server. isSQLite says that it knew the file as SQLite's.
func (f *File) Resume(isSQLite bool) {
	if !isSQLite && !dblocks.IsLMDBLockName(f.name()) {
		f.config.Files.Cache.ExpectNeighbours()
	}
}

// endSoleWriter precedes the end of any of a file's locks. It reports whether the file's pages have to be dropped for that.
func (f *File) endSoleWriter(h *handles.Handle) (mustDrop bool) {
	return !f.isDatabase.Load() && h.Cache().SetSoleWriter(false)
}

// BeforeUnlock precedes an unlock or a downgrade of a range. What mappings have changed must be in the
// source before the lock goes.
func (f *File) BeforeUnlock(h *handles.Handle, at table.Range, to table.Type, yield func()) {
	// While the mount has a database to itself, only the unlock that ends its use can let an outsider in.
	if use := f.exclusiveUse.Load(); use != nil && (to != table.Unlock || !at.Overlaps(use.Held)) {
		return
	}
	f.config.SourceCalls.Enter()
	defer f.config.SourceCalls.Leave()
	if !h.PassesThrough() {
		f.endSoleWriter(h)
		h.WriteBack(yield)
	}
	h.Cache().WriteBackOthers(yield)
}

// BeforeClose is BeforeUnlock for a close, which may end the handle's locks. The kernel has
// written back the closed file itself (fuse_flush in fs/fuse/file.c).
func (f *File) BeforeClose(h *handles.Handle) {
	if f.exclusiveUse.Load() != nil {
		return // such a database closes its other files first
	}
	yield := f.config.Files.Cache.Yield
	f.config.SourceCalls.Enter()
	defer f.config.SourceCalls.Leave()
	if mustDrop := f.endSoleWriter(h); mustDrop && h.Cache().HasOtherMappers() {
		h.WriteBack(yield)
	}
	h.Cache().WriteBackOthers(yield)
}

// dropSourceCache does for a source on FUSE what NFS and CephFS do themselves when they grant a lock:
// it drops what this host has cached of the file. If that fails, so does the holder's next read.
func dropSourceCache(fd int, filesystem int64) {
	if filesystem == unix.FUSE_SUPER_MAGIC {
		_ = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t))
		_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED)
	}
}
