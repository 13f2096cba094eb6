package handles

import (
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A listing is a handle's place in its directory. It reads the directory straight through, and seeks
// only when the program does. On ramfs an offset counts entries, so a seek would skip some after a
// removal. On btrfs a seek brings in the entries made since, without end.
type listing struct {
	mu      sync.Mutex      // guards what follows
	offset  uint64          // of the first of entries
	entries []fuse.DirEntry // read from the backing directory, and perhaps not yet taken by the kernel
}

// List passes add the directory's entries from an offset on, until it declines one or a batch is
// used up. It passes none only at the end of the directory.
func (h *Handle) List(offset uint64, add func(fuse.DirEntry) bool) error {
	l := &h.listing
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.seekLocked(h.FD(), offset); err != nil {
		return err
	}
	if len(l.entries) == 0 {
		batch := make([]byte, 16<<10, 17<<10) // with room for parse's padding
		n, err := unix.Getdents(h.FD(), batch)
		if err != nil {
			return err
		}
		l.entries = parseEntries(batch[:n])
		h.table.config.Recorder.ListingRead(h.ID, ListingSnapshot{l.offset, batch[:n]})
	}

	for _, entry := range l.entries {
		if !add(entry) {
			break
		}
	}
	return nil
}

// seekLocked brings the listing to an offset. Offset 0 is a rewind, which has to show new entries.
func (l *listing) seekLocked(fd int, offset uint64) error {
	lastTaken := slices.IndexFunc(l.entries, func(e fuse.DirEntry) bool { return e.Off == offset })
	switch {
	case offset != 0 && offset == l.offset:
	case offset != 0 && lastTaken >= 0:
		l.entries = l.entries[lastTaken+1:]
	default:
		if _, err := unix.Seek(fd, int64(offset), unix.SEEK_SET); err != nil {
			return err
		}
		l.entries = nil
	}
	l.offset = offset
	return nil
}

// parseEntries decodes what getdents has returned.
func parseEntries(batch []byte) (entries []fuse.DirEntry) {
	// go-fuse's Parse looks at as much as the longest entry could take, even for the last.
	const longest = 512
	padded := append(batch, make([]byte, longest)...) //nolint:gocritic // batch keeps its length
	for at := 0; at < len(batch); {
		var entry fuse.DirEntry
		at += entry.Parse(padded[at:])
		entries = append(entries, entry)
	}
	return entries
}

// restore takes up the last batch of entries, unless the descriptor has moved since it was read.
// The next request then seeks.
func (l *listing) restore(fd int, s ListingSnapshot) {
	entries := parseEntries(s.Batch)
	end := s.Offset
	if len(entries) > 0 {
		end = entries[len(entries)-1].Off
	}
	at, err := unix.Seek(fd, 0, unix.SEEK_CUR)
	if err == nil && uint64(at) == end {
		l.offset = s.Offset
		l.entries = entries
	}
}
