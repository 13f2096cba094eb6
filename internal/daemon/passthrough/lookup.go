package passthrough

import (
	"path"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/cache"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

// Lookup implements fuse.RawFileSystem.
func (fs *FS) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if n := fs.Cache.Alias(in.Pid, name); n != nil {
		return StatusOf(fs.lookUpAlias(n, out))
	}
	status := fs.withNode(in, func(dir file) error {
		if fs.Perms.Retries.IsRetryLookup(in.Pid, dir.child(name)) {
			return fs.lookUpForRetry(in, dir, name, out)
		}
		return fs.lookUp(in, dir, name, false, out)
	})
	return fs.protectInnerMounts(status, in.NodeId, name)
}

// Forget implements fuse.RawFileSystem.
func (fs *FS) Forget(id, lookups uint64) { fs.Nodes.Forget(id, lookups) }

// lookUp finds a name in a directory, and gives the kernel its node. created says that the present
// request has just made the file.
func (fs *FS) lookUp(in *fuse.InHeader, dir file, name string, created bool, out *fuse.EntryOut) error {
	found := inodes.LookupResult{Dentry: dir.child(name), Created: created}
	identify := func() (err error) {
		found.Stat, found.FileHandle, err = fs.Source.Identify(dir.fd, name)
		return err
	}
	ticket := fs.Cache.Ticket()
	err := identify()
	if err == unix.EACCES && fs.Perms.SourceJudgesByIDs() {
		err = fs.Perms.RunAsCaller(in, identify) // an access list may let in the caller alone
	}
	if err != nil {
		return err
	}
	if fs.isOwnMount(&found.Stat) {
		return unix.ELOOP
	}
	fs.Cache.BeforeAttributes(in, &found.Stat)
	fs.addEntry(&found, ticket, out)
	return nil
}

// lookUpForRetry is lookUp for a call that the kernel is repeating after ESTALE. It does that only
// once, so this time the node keeps a descriptor, and the file cannot slip away again.
func (fs *FS) lookUpForRetry(in *fuse.InHeader, dir file, name string, out *fuse.EntryOut) error {
	ticket := fs.Cache.Ticket()
	fd, st, err := source.OpenPath(dir.fd, name)
	fs.Perms.Retries.RecordLookup(in.Pid, dir.child(name), err == nil)
	if err != nil {
		return err
	}
	defer fd.Release()
	if fs.isOwnMount(&st) {
		return unix.ELOOP
	}
	found := inodes.LookupResult{Dentry: dir.child(name), Stat: st, FileHandle: fs.Source.FileHandleOf(fd.Num)}
	n := fs.addEntry(&found, ticket, out)
	fs.Nodes.KeepRecent(n, fd)
	return nil
}

// lookUpAlias answers a client thread's lookup of a secret name; see package cache.
func (fs *FS) lookUpAlias(n *inodes.Node, out *fuse.EntryOut) error {
	// The kernel may have forgotten the node since it got its alias.
	if fs.Nodes.Get(n.ID) == nil {
		return unix.ENOENT
	}
	fd, err := fs.Nodes.Acquire(n)
	if err != nil {
		return unix.ENOENT
	}
	defer fd.Release()
	ticket := fs.Cache.Ticket()
	st, err := source.Stat(fd.Num)
	if err != nil {
		return err
	}
	fs.Nodes.AddLookup(n, &st)
	fs.describeEntry(n, &st, ticket, out)
	out.SetEntryTimeout(0) // the name is good for this one use
	return nil
}

// isOwnMount reports whether a file is on this very mount, which has then been bound inside its own
// source. To serve it, the daemon would have to wait for itself.
func (fs *FS) isOwnMount(st *unix.Statx_t) bool { return source.InodeOf(st).Dev == fs.config.Mount.Dev }

// addEntry counts one lookup of a file, and describes it to the kernel.
func (fs *FS) addEntry(found *inodes.LookupResult, ticket cache.Ticket, out *fuse.EntryOut) *inodes.Node {
	n := fs.Nodes.Add(found)
	fs.describeEntry(n, &found.Stat, ticket, out)
	if !mayCacheName(found.Name) {
		out.SetEntryTimeout(0)
	}
	return n
}

func (fs *FS) describeEntry(n *inodes.Node, st *unix.Statx_t, ticket cache.Ticket, out *fuse.EntryOut) {
	out.NodeId = n.ID
	out.Generation = fs.config.Generation
	out.Attr = fs.attrOf(n, st)
	timeout := fs.tell(n, st, ticket)
	out.SetEntryTimeout(timeout)
	out.SetAttrTimeout(timeout)
}

// protectInnerMounts returns the status with which to answer a lookup. When the kernel checks a name
// that it knows, it takes every failure but ENOMEM for the name's removal, and detaches for good
// whatever is mounted at or below it.
func (fs *FS) protectInnerMounts(status fuse.Status, parent uint64, name string) fuse.Status {
	switch unix.Errno(status) {
	case 0, unix.ENOENT, unix.ESTALE:
		return status
	case unix.EMFILE, unix.ENFILE:
		return fuse.Status(unix.ENOMEM) // they are not the caller's descriptors in any case
	}
	leadsToMount := fs.config.LeadsToMount
	if leadsToMount != nil && leadsToMount(path.Join(fs.Nodes.Path(parent), name)) {
		return fuse.Status(unix.ENOMEM)
	}
	return status
}

// Readlink implements fuse.RawFileSystem.
func (fs *FS) Readlink(_ <-chan struct{}, in *fuse.InHeader) (target []byte, status fuse.Status) {
	status = fs.WithFD(in, func(fd int) error {
		buf := make([]byte, unix.PathMax)
		n, err := unix.Readlinkat(fd, "", buf)
		target = buf[:max(n, 0)]
		return err
	})
	return target, status
}
