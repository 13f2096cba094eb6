package passthrough

import (
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/statelog"
)

// OpenDir implements fuse.RawFileSystem.
func (fs *FS) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.on(&in.InHeader, in.NodeId, func(n *node, path int) error {
		return fs.guard(&in.InHeader, fs.doubtOfPath(&in.InHeader, n, path), nil, func() error {
			fd, err := fs.open(path, unix.O_RDONLY|unix.O_DIRECTORY)
			if err == nil {
				fs.addHandle(n, newRef(fd), unix.O_RDONLY, out)
			}
			return err
		})
	})
}

// ReleaseDir implements fuse.RawFileSystem.
func (fs *FS) ReleaseDir(in *fuse.ReleaseIn) { fs.Release(nil, in) }

// FsyncDir implements fuse.RawFileSystem.
func (fs *FS) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.Fsync(cancel, in)
}

// A listing reads its directory straight through, and seeks only when the
// program does. On ramfs an offset counts entries, so a seek would skip some after
// a removal, and on btrfs a seek brings in the entries made since, without end.
type listing struct {
	mu      sync.Mutex
	offset  uint64          // of the first of entries
	entries []fuse.DirEntry // read from the backing directory, and perhaps not yet taken by the kernel
}

// seek brings the listing to an offset.
func (l *listing) seek(fd int, offset uint64) error {
	taken := slices.IndexFunc(l.entries, func(e fuse.DirEntry) bool { return e.Off == offset })
	switch {
	case offset != 0 && offset == l.offset:
	case offset != 0 && taken >= 0:
		l.entries = l.entries[taken+1:]
	default:
		if _, err := unix.Seek(fd, int64(offset), unix.SEEK_SET); err != nil {
			return err
		}
		l.entries = nil
	}
	l.offset = offset
	return nil
}

// parse takes the entries that getdents gave.
func (l *listing) parse(batch []byte) {
	const longest = 512                               // Parse looks at as much as any one entry could take
	padded := append(batch, make([]byte, longest)...) //nolint:gocritic // batch keeps its length
	l.entries = nil
	for at := 0; at < len(batch); {
		var entry fuse.DirEntry
		at += entry.Parse(padded[at:])
		l.entries = append(l.entries, entry)
	}
}

// entriesFrom returns the entries from an offset on, and none only at the end.
func (fs *FS) entriesFrom(h *Handle, offset uint64) ([]fuse.DirEntry, error) {
	l := &h.listing
	if err := l.seek(h.FD(), offset); err != nil || len(l.entries) > 0 {
		return l.entries, err
	}
	batch := make([]byte, 16<<10, 17<<10)
	n, err := unix.Getdents(h.FD(), batch)
	l.parse(batch[:max(n, 0)])
	fs.config.Book.Put(statelog.KindListing, h.ID, statelog.Bytes(&l.offset), batch[:max(n, 0)])
	return l.entries, err
}

// list offers entries to add, from the request's offset, until it declines one.
func (fs *FS) list(in *fuse.ReadIn, add func(h *Handle, entry fuse.DirEntry) bool) fuse.Status {
	h := fs.Handle(in.Fh)
	if h == nil {
		return fuse.EBADF
	}
	h.listing.mu.Lock()
	defer h.listing.mu.Unlock()
	entries, err := fs.entriesFrom(h, in.Offset)
	for _, entry := range entries {
		entry.Ino = fs.number(inode{h.node.inode.dev, entry.Ino})
		if !add(h, entry) {
			break
		}
	}
	return status(err)
}

// ReadDir implements fuse.RawFileSystem.
func (fs *FS) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.list(in, func(_ *Handle, entry fuse.DirEntry) bool { return out.AddDirEntry(entry) })
}

// ReadDirPlus implements fuse.RawFileSystem.
func (fs *FS) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.list(in, func(h *Handle, entry fuse.DirEntry) bool {
		found := out.AddDirLookupEntry(entry)
		if found != nil && entry.Name != "." && entry.Name != ".." {
			// An entry left without a node is still listed.
			_ = fs.lookup(&in.InHeader, sighting{link: link{parent: h.node, name: entry.Name}}, h.FD(), found)
		}
		return found != nil
	})
}
