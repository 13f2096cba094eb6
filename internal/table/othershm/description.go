package othershm

import (
	"fmt"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/shortage"
	"github.com/rlfs/rlfs/internal/table/live"
)

// A place is a kind of inode that has markers.
type place int

const (
	onDirectory place = iota
	onEventfd
	onPipe
)

// A description is an open file description with the markers of one zone.
type description struct {
	descriptionID
	fd int

	// The mutex of descriptions guards these, once the description is shared.
	offsets map[uint64]int // how many Markers each stands for
	covered bool           // the whole zone is locked, until the description is closed
}

type descriptionID struct {
	place     place
	zone      zone
	directory proc.Inode // which one, if it is a directory
	pipe      int        // which one, if it is a pipe
}

// A lock is one of a Marker's kernel locks.
type lock struct {
	on     *description
	offset uint64
}

// descriptions has those on which this process has markers.
var descriptions = struct {
	sync.Mutex
	open map[descriptionID]*description
}{open: map[descriptionID]*description{}}

func newDescription(id descriptionID, fd int) *description {
	return &description{descriptionID: id, fd: fd, offsets: map[uint64]int{}}
}

// markingError returns the error for a failure to mark, or nil if that place can never be marked.
// A passing shortage must not count as that, since the file's other users would not find this one.
func markingError(err error) error {
	if shortage.Is(err) {
		return fmt.Errorf("mark the file as in use: %w: %w", err, unix.ENOLCK)
	}
	return nil
}

// addLockLocked gives m a lock on one of this process's descriptions, which it closes if that fails
// and there is no other lock on it.
func (m *Marker) addLockLocked(d *description, offset uint64) error {
	descriptions.open[d.descriptionID] = d
	if err := d.add(offset); err != nil {
		d.closeIfUnusedLocked()
		return err
	}
	m.locks = append(m.locks, lock{d, offset})
	return nil
}

// add locks an offset, unless that is locked already.
func (d *description) add(offset uint64) (err error) {
	switch {
	case d.covered, d.offsets[offset] > 0:
	case d.place == onDirectory && len(d.offsets) >= maxOnDirectory:
		err = live.Set(d.fd, unix.F_RDLCK, d.zone.offsetOf(wholeTree)+1, zoneSize-1)
		d.covered = err == nil
	default:
		err = live.Set(d.fd, unix.F_RDLCK, offset, 1)
	}
	if err == unix.EAGAIN {
		return unix.EACCES // another program's write lock is no shortage
	}
	if err == nil {
		d.offsets[offset]++
	}
	return err
}

// remove undoes addLockLocked.
func (l lock) remove() {
	descriptions.Lock()
	defer descriptions.Unlock()
	d := l.on
	d.offsets[l.offset]--
	if d.offsets[l.offset] > 0 {
		return
	}
	delete(d.offsets, l.offset)
	if !d.covered {
		_ = live.Set(d.fd, unix.F_UNLCK, l.offset, 1) // a marker that stays only refuses too much
	}
	d.closeIfUnusedLocked()
}

func (d *description) closeIfUnusedLocked() {
	if len(d.offsets) == 0 {
		delete(descriptions.open, d.descriptionID)
		_ = unix.Close(d.fd)
	}
}

// Keeps reports whether this process's markers need a descriptor.
func Keeps(fd int) bool {
	descriptions.Lock()
	defer descriptions.Unlock()
	for _, d := range descriptions.open {
		if d.fd == fd {
			return true
		}
	}
	return false
}
