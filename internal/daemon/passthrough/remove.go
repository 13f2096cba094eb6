package passthrough

import (
	"cmp"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/perm"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

// This file has the requests that take a name from a file.

// Unlink implements fuse.RawFileSystem.
func (fs *FS) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.remove(in, name, 0)
}

// Rmdir implements fuse.RawFileSystem.
func (fs *FS) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.remove(in, name, unix.AT_REMOVEDIR)
}

func (fs *FS) remove(in *fuse.InHeader, name string, flags int) fuse.Status {
	return fs.withNode(in, func(dir file) error {
		removed, staleness := fs.checkName(dir, name, true)
		staleness = max(staleness, fs.checkPath(in, dir))
		err := fs.Perms.Run(in, staleness, nil, func() error { return unix.Unlinkat(dir.fd, name, flags) })
		if err != nil {
			return err
		}
		fs.Nodes.Invalidate(removed, dir.child(name), inodes.Gone)
		return fs.Source.SyncIfRequired(dir.fd, syncNames)
	})
}

// checkName looks at the file that is about to lose a name. It returns the file's node, or nil if
// there is none, and how far the kernel's check of it can be trusted: the kernel has checked the
// file that it knows by that name, which may be another.
//
// unlinks says that the file gets no other name in exchange. It is then pinned, since it may be a
// working directory or a bind mount, and a call that has already looked it up must still find it.
func (fs *FS) checkName(dir file, name string, unlinks bool) (*inodes.Node, perm.Staleness) {
	fd, st, err := source.OpenPath(dir.fd, name)
	if err != nil {
		return nil, perm.Current // the operation itself will fail, or has nothing to replace
	}
	defer fd.Release()
	n := fs.Nodes.ByInode(source.InodeOf(&st))

	staleness := perm.Outdated
	if n != nil {
		// A node forgets some of the names of a file that has many.
		knownByName := st.Nlink > inodes.MaxDentries || slices.Contains(fs.Nodes.Dentries(n), dir.child(name))
		if knownByName {
			staleness = fs.Perms.Check(n, fd.Num)
		}
		// NFS renames an open file instead of removing it, and its directory is then not empty.
		if unlinks && fs.Source.Type != unix.NFS_SUPER_MAGIC {
			fs.Nodes.Pin(n, fd)
		}
	}

	// The file's own rights matter only in a sticky directory, or if it is a directory itself.
	sticky := dir.Attrs.Rights().Mode&unix.S_ISVTX != 0
	if !sticky && !source.IsDir(&st) {
		staleness = perm.Current
	}
	return n, staleness
}

// A rename has the arguments of renameat2(2).
type rename struct {
	oldDir, newDir   file
	oldName, newName string
	flags            uint
}

func (r *rename) exchanges() bool { return r.flags&unix.RENAME_EXCHANGE != 0 }

// Rename implements fuse.RawFileSystem.
func (fs *FS) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	header := &in.InHeader
	return fs.withTwoNodes(header, in.Newdir, func(oldDir, newDir file) error {
		r := &rename{oldDir, newDir, oldName, newName, uint(in.Flags)}
		_, oldStaleness := fs.checkName(oldDir, oldName, false)
		replaced, newStaleness := fs.checkName(newDir, newName, !r.exchanges())
		staleness := max(oldStaleness, newStaleness, fs.checkPath(header, oldDir), fs.checkPath(header, newDir))

		err := fs.Perms.Run(header, staleness, fs.Perms.WriterRights(newDir.Node), func() error { return fs.rename(r, replaced) })
		if err != nil {
			return err
		}
		return fs.syncRename(r)
	})
}

// rename renames in the source and in the nodes. replaced is the node that has the new name, or nil.
func (fs *FS) rename(r *rename, replaced *inodes.Node) error {
	fs.Nodes.BeginRename()
	defer fs.Nodes.EndRename()
	if err := unix.Renameat2(r.oldDir.fd, r.oldName, r.newDir.fd, r.newName, r.flags); err != nil {
		return err
	}
	fs.Nodes.Invalidate(replaced, r.newDir.child(r.newName), inodes.Gone)
	fs.recordRename(r)
	return nil
}

func (fs *FS) recordRename(r *rename) {
	from := r.oldDir.child(r.oldName)
	to := r.newDir.child(r.newName)
	fs.Nodes.RecordRename(from, to, r.newDir.fd)
	if r.exchanges() {
		fs.Nodes.RecordRename(to, from, r.oldDir.fd)
	}
}

func (fs *FS) syncRename(r *rename) error {
	newErr := fs.Source.SyncIfRequired(r.newDir.fd, syncNames)
	oldErr := fs.Source.SyncIfRequired(r.oldDir.fd, syncNames)
	return cmp.Or(newErr, oldErr)
}
