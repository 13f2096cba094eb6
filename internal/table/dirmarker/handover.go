package dirmarker

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A Handover has copies of some markers, on descriptions that another process is to inherit. That
// process may hold locks after this one has gone. The zero value is empty.
type Handover struct{ copies map[directoryID]*directory }

// Add copies a marker, unless that is nil.
func (h *Handover) Add(m *Marker) error {
	if m == nil {
		return nil
	}
	id := m.dir.directoryID
	if h.copies[id] == nil {
		fd, err := unix.Openat(m.dir.fd, ".", unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("open the file's directory: %w", err)
		}
		if h.copies == nil {
			h.copies = map[directoryID]*directory{}
		}
		h.copies[id] = newDirectory(id, fd)
	}
	return h.copies[id].add(m.file.Ino)
}

// FDs returns the descriptors that the recipient must inherit. They are close-on-exec.
func (h *Handover) FDs() (fds []int) {
	for _, d := range h.copies {
		fds = append(fds, d.fd)
	}
	return fds
}

// Close leaves the copies to the recipient, if there is one.
func (h *Handover) Close() {
	for _, d := range h.copies {
		_ = unix.Close(d.fd)
	}
	h.copies = nil
}

// CloseInherited closes a descriptor from [Handover.FDs], unless the program has put another file there.
func CloseInherited(fd int) {
	if slices.ContainsFunc(proc.OwnLocks(fd), IsMarker) && !Keeps(fd) {
		_ = unix.Close(fd)
	}
}

// SetWithoutTable is Set for a process that takes only kernel locks, because it may not use the
// file's table. The marker lasts until every copy of fd is closed.
func SetWithoutTable(ctx context.Context, file backing.File) (fd int, err error) {
	d, err := openDirectory(&file, zoneOf(noShm, true))
	if err != nil {
		return -1, err
	}
	err = d.add(file.Ino)
	if err == nil {
		err = untilAlone(ctx, func() error { return d.checkOthers(file.Ino) })
	}
	if err == errOthersHidden {
		err = fmt.Errorf("a program locks this file in a table that only its writers may use: have that program call Mirror: %w", unix.ENOLCK)
	}
	if err != nil {
		_ = unix.Close(d.fd)
		return -1, err
	}
	return d.fd, nil
}
