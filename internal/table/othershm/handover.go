package othershm

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A Handover has copies of some markers, on descriptions that another process is to inherit. That
// process may hold locks after this one has gone. The zero value is empty.
type Handover struct {
	copies map[descriptionID]*description
}

// Add copies a Marker, which may be nil. It leaves out a directory that this process has given up the
// right to open.
func (h *Handover) Add(m *Marker) error {
	if m == nil {
		return nil
	}
	for _, e := range m.entries {
		if err := errorIfShortage(h.addEntry(e)); err != nil {
			return err
		}
	}
	return nil
}

func (h *Handover) addEntry(e entry) error {
	id := e.on.descriptionID
	if h.copies[id] == nil {
		fd, err := e.on.reopen()
		if err != nil {
			return err
		}
		if h.copies == nil {
			h.copies = map[descriptionID]*description{}
		}
		h.copies[id] = newDescription(id, fd)
	}
	return h.copies[id].add(e.offset)
}

// reopen returns a new description on which markers have the same effect as on d.
func (d *description) reopen() (fd int, err error) {
	if d.place == onDirectory {
		return unix.Openat(d.fd, ".", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	}
	return openAnonymous(d.place)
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
