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

// An entry is one offset that a Marker keeps locked. Several Markers may have the same one.
type entry struct {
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

// errorIfShortage decides whether a failure to mark or to search fails the request. A lasting one,
// such as an unreadable directory, gives nil, and the other place has to serve. A passing shortage
// gives an error, since to go on would leave the file unmarked where others expect its marker.
func errorIfShortage(err error) error {
	if shortage.Is(err) {
		return fmt.Errorf("mark the file as in use: %w: %w", err, unix.ENOLCK)
	}
	return nil
}

// addEntryLocked locks an offset for m, on one of this process's descriptions. If that fails and the
// description has no other marker, it is closed.
func (m *Marker) addEntryLocked(d *description, offset uint64) error {
	descriptions.open[d.descriptionID] = d
	if err := d.add(offset); err != nil {
		d.closeIfUnusedLocked()
		return err
	}
	m.entries = append(m.entries, entry{d, offset})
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
		// Another program has a write lock there. errorIfShortage would take EAGAIN for a shortage.
		return unix.EACCES
	}
	if err == nil {
		d.offsets[offset]++
	}
	return err
}

// remove undoes addEntryLocked.
func (e entry) remove() {
	descriptions.Lock()
	defer descriptions.Unlock()
	d := e.on
	d.offsets[e.offset]--
	if d.offsets[e.offset] > 0 {
		return
	}
	delete(d.offsets, e.offset)
	if !d.covered {
		_ = live.Set(d.fd, unix.F_UNLCK, e.offset, 1) // a marker that stays only refuses too much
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
