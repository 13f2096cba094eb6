package files

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// OpenDir implements fuse.RawFileSystem.
func (fs *FS) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.on(in.NodeId, func(n *node, path int) error {
		fd, err := fs.reopen(path, unix.O_RDONLY|unix.O_DIRECTORY)
		if err == nil {
			fs.addHandle(n, newRef(fd), unix.O_RDONLY, out)
		}
		return err
	})
}

// ReleaseDir implements fuse.RawFileSystem.
func (fs *FS) ReleaseDir(in *fuse.ReleaseIn) { fs.Release(nil, in) }

// FsyncDir implements fuse.RawFileSystem.
func (fs *FS) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.Fsync(cancel, in)
}

// list offers entries to add, from the request's offset, until it declines one.
func (fs *FS) list(in *fuse.ReadIn, size uint32, add func(h *Handle, entry fuse.DirEntry) bool) fuse.Status {
	h := fs.Handle(in.Fh)
	if h == nil {
		return fuse.EBADF
	}
	h.reading.Lock()
	defer h.reading.Unlock()
	if _, err := unix.Seek(h.FD(), int64(in.Offset), unix.SEEK_SET); err != nil {
		return status(err)
	}
	const longest = 512 // above the size of any one entry
	buf := make([]byte, size+longest)
	n, err := unix.Getdents(h.FD(), buf[:size])
	if err != nil {
		return status(err)
	}
	for at := 0; at < n; {
		var entry fuse.DirEntry
		at += entry.Parse(buf[at:])
		entry.Ino = fs.number(inode{h.node.inode.dev, entry.Ino})
		if !add(h, entry) {
			break
		}
	}
	return fuse.OK
}

// ReadDir implements fuse.RawFileSystem.
func (fs *FS) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.list(in, in.Size, func(_ *Handle, entry fuse.DirEntry) bool { return out.AddDirEntry(entry) })
}

// ReadDirPlus implements fuse.RawFileSystem.
func (fs *FS) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	// An entry takes several times the room here that it takes in getdents.
	return fs.list(in, max(in.Size/4, 1024), func(h *Handle, entry fuse.DirEntry) bool {
		found := out.AddDirLookupEntry(entry)
		if found != nil && entry.Name != "." && entry.Name != ".." {
			// An entry left without a node is still listed.
			_ = fs.lookup(h.node, h.FD(), entry.Name, false, found)
		}
		return found != nil
	})
}
