package passthrough

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Each function here is the part of a request that follows its system call. They are for a caller
// that knows the call to have been made, and so must not repeat it or its permission checks.

// FinishMake finishes a Mkdir, a Mknod or a Symlink.
func (fs *FS) FinishMake(in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return fs.withNode(in, func(dir file) error { return fs.finishMake(in, dir, name, out) })
}

// FinishLink finishes a Link.
func (fs *FS) FinishLink(in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.withTwoNodes(&in.InHeader, in.Oldnodeid, func(dir, target file) error {
		return fs.finishLink(&in.InHeader, target, dir, name, out)
	})
}

// FinishCreate finishes a CreateNew, and takes over the descriptor that its open has returned.
func (fs *FS) FinishCreate(in *fuse.CreateIn, name string, fd int, out *fuse.CreateOut) fuse.Status {
	dir, ref, err := fs.acquire(&in.InHeader, in.NodeId)
	if err != nil {
		_ = unix.Close(fd)
		return StatusOf(err)
	}
	defer ref.Release()
	return StatusOf(fs.finishCreate(in, dir, dir.child(name), fd, out))
}

// FinishRemove finishes an Unlink or an Rmdir.
func (fs *FS) FinishRemove(in *fuse.InHeader) fuse.Status {
	return fs.WithFD(in, func(dir int) error { return fs.Source.SyncIfRequired(dir, syncNames) })
}

// FinishRename finishes a Rename.
func (fs *FS) FinishRename(in *fuse.RenameIn, oldName, newName string) fuse.Status {
	return fs.withTwoNodes(&in.InHeader, in.Newdir, func(oldDir, newDir file) error {
		r := &rename{oldDir, newDir, oldName, newName, uint(in.Flags)}
		fs.recordRename(r)
		return fs.syncRename(r)
	})
}
