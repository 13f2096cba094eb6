package passthrough

import (
	"cmp"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

// Create implements fuse.RawFileSystem. The kernel sends it for an open with O_CREAT of a name that
// it has just not found.
func (fs *FS) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	status := fs.CreateNew(in, name, out)
	return fs.OpenIfExists(status, in, name, out)
}

// CreateNew is the first step of Create. It fails with EEXIST if the file has appeared since the
// kernel looked, because the kernel has then checked no permission on it.
func (fs *FS) CreateNew(in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return fs.create(in, inodes.Dentry{Name: name}, unix.O_CREAT|unix.O_EXCL, out)
}

// OpenIfExists is the second step of Create. It returns CreateNew's status, unless that is an EEXIST
// which the program has not asked for.
func (fs *FS) OpenIfExists(status fuse.Status, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	if status != fuse.Status(unix.EEXIST) || in.Flags&unix.O_EXCL != 0 {
		return status
	}
	// ESTALE would have the kernel try again, but only once. That is too few where a lock file
	// comes and goes, so it is the last resort.
	status = fs.withNode(&in.InHeader, func(dir file) error { return fs.openAsCaller(in, dir, name, out) })
	if status.Ok() {
		return status
	}
	return StatusOf(fs.Perms.Retries.Begin(in.Pid))
}

// Tmpfile implements fuse.RawFileSystem.
func (fs *FS) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	nameless := inodes.Dentry{Name: ".", State: inodes.Gone}
	return fs.create(in, nameless, unix.O_TMPFILE|int(in.Flags&unix.O_EXCL), out)
}

// create opens a new file in the request's directory, with further flags. d has no parent yet.
func (fs *FS) create(in *fuse.CreateIn, d inodes.Dentry, flags int, out *fuse.CreateOut) fuse.Status {
	header := &in.InHeader
	return fs.withNode(header, func(dir file) error {
		mode := applyUmask(dir.fd, in.Mode, in.Umask) & 0o7777
		var fd int
		err := fs.Perms.Run(header, fs.checkPath(header, dir), fs.Perms.UserRights(in.Uid, in.Gid), func() (err error) {
			fd, err = unix.Openat(dir.fd, d.Name, backingFlags(in.Flags)|flags, mode)
			return err
		})
		if err != nil {
			return err
		}
		d.Parent = dir.Node
		return fs.finishCreate(in, dir, d, fd, out)
	})
}

func (fs *FS) finishCreate(in *fuse.CreateIn, dir file, d inodes.Dentry, fd int, out *fuse.CreateOut) error {
	fileErr := fs.Source.SyncIfRequired(fd, syncNames)
	dirErr := fs.Source.SyncIfRequired(dir.fd, syncNames)
	if err := cmp.Or(fileErr, dirErr); err != nil {
		_ = unix.Close(fd)
		return err
	}
	return fs.addOpened(&inodes.LookupResult{Dentry: d, Created: true}, fd, in.Flags, out)
}

// openAsCaller lets the backing filesystem judge the whole of an open with O_CREAT.
func (fs *FS) openAsCaller(in *fuse.CreateIn, dir file, name string, out *fuse.CreateOut) error {
	if in.Flags&unix.O_TRUNC != 0 && fs.Nodes.MayEnforce() {
		return unix.ESTALE // the truncation has to be checked against mandatory locks
	}
	st, err := source.StatAt(dir.fd, name, 0)
	if err == nil && !source.IsRegular(&st) {
		return unix.ESTALE // only the kernel can follow a link, or open a FIFO or a device
	}

	// The name may change again at any moment, so the open must be harmless whatever it meets.
	flags := backingFlags(in.Flags) | int(in.Flags&unix.O_TRUNC) | unix.O_CREAT | unix.O_NOFOLLOW | unix.O_NOCTTY | unix.O_NONBLOCK
	var fd int
	err = fs.Perms.RunAsCaller(&in.InHeader, func() (err error) {
		fd, err = unix.Openat(dir.fd, name, flags, applyUmask(dir.fd, in.Mode, in.Umask)&0o7777)
		return err
	})
	if err != nil {
		return err
	}
	return fs.addOpened(&inodes.LookupResult{Dentry: dir.child(name)}, fd, in.Flags, out)
}

// addOpened gives the kernel both a node and a handle for a descriptor, which it takes over.
func (fs *FS) addOpened(found *inodes.LookupResult, fd int, flags uint32, out *fuse.CreateOut) (err error) {
	ticket := fs.Cache.Ticket()
	found.Stat, err = source.Stat(fd)
	if err == nil && !source.IsRegular(&found.Stat) {
		err = unix.ESTALE
	}
	if err != nil {
		_ = unix.Close(fd)
		return err
	}
	found.FileHandle = fs.Source.FileHandleOf(fd)
	n := fs.addEntry(found, ticket, &out.EntryOut)
	_, err = fs.addHandle(n, source.NewFD(fd), flags, false, &out.OpenOut)
	if err != nil {
		fs.Nodes.Forget(n.ID, 1) // the kernel will not hear of this lookup
	}
	return err
}
