package othershm

import (
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/live"
)

// Linux gives every eventfd the same anonymous inode. So a lock on one is seen through any other,
// from every namespace, and with no need for a path or a privilege.
//
// All processes search that inode's locks in one list, which must stay short. So a process marks only
// its first files there. It marks each further one on a pipe of its own, where /proc/locks shows it, and
// puts just the file's group on the eventfd. /proc/locks takes milliseconds to read, so only a process
// that finds its file's group marked does that.
const (
	maxOnEventfd = 16
	maxOnPipe    = 512

	// A group is a run of inodesPerGroup inode numbers, since a directory's files tend to have
	// numbers near each other. The runs of a device wrap around after groupCount.
	inodesPerGroup = 1024
	groupCount     = 256

	// The kernel fills one page of /proc/locks at a time, and skips a line if one before it goes
	// meanwhile. That is unlikely to happen to one line in every pass.
	procLocksPasses = 4
)

// fileNumber and groupNumber stand for a file in a zone. They are even, so that the kernel merges
// no two markers, and a longer lock is known to be another program's.
func fileNumber(f *backing.File) uint64 { return hashOf(f.Dev, f.Ino) % zoneSize &^ 1 }

func groupNumber(f *backing.File) uint64 {
	return hashOf(f.Dev, "group", f.Ino/inodesPerGroup%groupCount) % zoneSize &^ 1
}

// markMachine marks the file where any process of the machine can find it.
func (m *Marker) markMachine() error {
	offset := m.zone.offsetOf(fileNumber(&m.file.File))
	descriptions.Lock()
	defer descriptions.Unlock()
	eventfd := descriptionID{place: onEventfd, zone: m.zone}
	if hasRoomLocked(eventfd, maxOnEventfd) {
		if err := m.addAnonymousLocked(eventfd, offset); err == nil {
			return nil
		}
	}

	pipe := descriptionID{place: onPipe, zone: m.zone}
	for !hasRoomLocked(pipe, maxOnPipe) {
		pipe.pipe++
	}
	if err := m.addAnonymousLocked(pipe, offset); err != nil {
		return errorIfShortage(err)
	}
	// Another program's write lock may refuse the group's marker. That does no harm while it lasts,
	// since a search that meets such a lock reads /proc/locks anyway.
	group := m.zone.offsetOf(groupNumber(&m.file.File))
	return errorIfShortage(m.addAnonymousLocked(eventfd, group))
}

func hasRoomLocked(id descriptionID, limit int) bool {
	d := descriptions.open[id]
	return d == nil || len(d.offsets) < limit
}

// addAnonymousLocked is addEntryLocked on an eventfd or a pipe, which it opens if need be.
func (m *Marker) addAnonymousLocked(id descriptionID, offset uint64) error {
	d := descriptions.open[id]
	if d == nil {
		fd, err := openAnonymous(id.place)
		if err != nil {
			return err
		}
		d = newDescription(id, fd)
	}
	return m.addEntryLocked(d, offset)
}

// openAnonymous returns a new eventfd, or the reading end of a new pipe.
func openAnonymous(p place) (fd int, err error) {
	if p == onEventfd {
		return unix.Eventfd(0, unix.EFD_CLOEXEC)
	}
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC); err != nil {
		return -1, err
	}
	_ = unix.Close(ends[1]) // nothing is ever written
	return ends[0], nil
}

// searchMachine looks for the markers that markMachine has set for the file in other processes.
func (m *Marker) searchMachine() error {
	d := m.descriptionOn(onEventfd)
	if d == nil {
		return m.searchProcLocks()
	}
	shms, hidden := otherShms(d.fd, m.zone)
	if len(shms) == 0 && !hidden {
		return nil
	}

	number := fileNumber(&m.file.File)
	group := groupNumber(&m.file.File)
	// A lock of one byte at the file's number is its marker.
	certain := verdict(m.zone, shms, func(z zone) bool {
		_, length := live.Probe(d.fd, z.offsetOf(number), 1)
		return length == 1
	})
	// The file may also be marked on a pipe if its group is marked, or behind a longer lock. The
	// number comes last, since the recipient of a Handover may be moving it from a pipe to its eventfd.
	possible := verdict(m.zone, shms, func(z zone) bool {
		return live.Held(d.fd, z.offsetOf(group), 1) || live.Held(d.fd, z.offsetOf(number), 1)
	})
	if possible == certain && !hidden {
		return certain
	}
	return moreSevere(certain, m.searchProcLocks())
}

// searchProcLocks looks for the file's marker on any eventfd or pipe.
func (m *Marker) searchProcLocks() (result error) {
	number := fileNumber(&m.file.File)
	for range procLocksPasses {
		all, err := proc.AllLocks()
		if err != nil {
			return moreSevere(result, errorIfShortage(err))
		}
		for _, l := range all {
			offset := uint64(l.Start)
			isOfFile := IsMarker(l) && l.Start == l.End && offset%zoneSize == number
			if !isOfFile || shmAt(offset) == shmAt(uint64(m.zone)) {
				continue
			}
			found := zone(offset - number)
			result = moreSevere(result, verdict(m.zone, []uint64{shmAt(offset)}, func(z zone) bool { return z == found }))
		}
		if result == errOthersDoNotMirror {
			break // a further pass can find nothing worse
		}
	}
	return result
}
