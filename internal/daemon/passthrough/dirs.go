package passthrough

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// OpenDir implements fuse.RawFileSystem.
func (fs *FS) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	header := &in.InHeader
	return fs.withNode(header, func(dir file) error {
		var fd int
		err := fs.Perms.Run(header, fs.checkPath(header, dir), nil, func() (err error) {
			fd, err = fs.Source.ReopenForProgram(dir.fd, unix.O_RDONLY|unix.O_DIRECTORY)
			return err
		})
		if err != nil {
			return err
		}
		h := fs.Handles.Add(dir.Node, source.NewFD(fd), backingFlags(unix.O_RDONLY))
		out.Fh = h.ID
		return nil
	})
}

// ReleaseDir implements fuse.RawFileSystem.
func (fs *FS) ReleaseDir(in *fuse.ReleaseIn) { fs.Release(nil, in) }

// FsyncDir implements fuse.RawFileSystem.
func (fs *FS) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.Fsync(cancel, in)
}

// ReadDir implements fuse.RawFileSystem.
func (fs *FS) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.list(in, func(_ file, entry fuse.DirEntry) bool { return out.AddDirEntry(entry) })
}

// ReadDirPlus implements fuse.RawFileSystem.
func (fs *FS) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.list(in, func(dir file, entry fuse.DirEntry) bool {
		entryOut := out.AddDirLookupEntry(entry)
		if entryOut == nil {
			return false
		}
		if entry.Name != "." && entry.Name != ".." {
			_ = fs.lookUp(&in.InHeader, dir, entry.Name, false, entryOut) // an entry without a node is still listed
		}
		return true
	})
}

// list passes add the entries from the request's offset on, until the reply is full.
func (fs *FS) list(in *fuse.ReadIn, add func(dir file, entry fuse.DirEntry) (fits bool)) fuse.Status {
	h := fs.Handles.Get(in.Fh)
	if h == nil {
		return fuse.EBADF
	}
	dir := file{h.Node, h.FD()}
	return StatusOf(h.List(in.Offset, func(entry fuse.DirEntry) bool {
		entry.Ino = fs.Source.InodeNumber(proc.Inode{Dev: dir.Inode.Dev, Ino: entry.Ino})
		return add(dir, entry)
	}))
}
