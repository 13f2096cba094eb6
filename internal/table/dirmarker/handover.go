package dirmarker

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A Handover has copies of some markers, on descriptions that another process is to inherit. That
// process may hold locks after this one has gone. The zero value is empty.
type Handover struct{ copies map[directoryID]*directory }

// Add copies a marker, if that is set.
func (h *Handover) Add(m *Marker) error {
	if !m.IsSet() {
		return nil
	}
	id := m.dir.directoryID
	if h.copies[id] == nil {
		fd, err := m.dir.reopen()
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
