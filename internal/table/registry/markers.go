package registry

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/segment"
)

// A marker says that a process uses some table of a file, even a deleted one.
// It is a pair of read locks on the /dev/shm directory, which nobody can delete:
// one for the file's name and one for its generation too. The kernel searches
// those locks in a list, so a process has only a few there, and the rest in a marker file.
const (
	firstMarker     = 1 << 62
	markerLength    = 2 // in format 1 it is 1
	markersOnTheDir = 4
	repairEvery     = time.Second
)

type marker struct {
	name       uint64 // 61 bits of a hash
	generation uint32
}

func hash(text string) uint64 {
	sum := sha256.Sum256([]byte(text))
	return binary.LittleEndian.Uint64(sum[:]) >> 3
}

func markerOf(f *backing.File) marker { return marker{hash(KeyOf(f).String()), f.Generation} }

// exact returns the offset of the lock that stands for the name and the generation together.
func (a marker) exact() uint64 {
	return firstMarker + hash(strconv.FormatUint(a.name, 10)+"/"+strconv.FormatUint(uint64(a.generation), 10))
}

// markedByVersionOne reports whether a user of table format 1 may have a marker for the file.
func markedByVersionOne(f *backing.File) bool {
	dir, err := live.DirProbe()
	_, length := live.Probe(dir, firstMarker+markerOf(f).name, 1)
	return err != nil || length == 1
}

// checkNotInUse returns nil if no process has a marker for the file. An unknown generation may be
// any.
func checkNotInUse(f *backing.File) error {
	dir, err := live.DirProbe()
	if err != nil {
		return err
	}
	a := markerOf(f)
	// The marker files come first, since a marker may move from there to the directory, and never back.
	if err := checkMarkerFiles(dir, a); err != nil {
		return err
	}
	_, length := live.Probe(dir, firstMarker+a.name, 1)
	if length == 1 || length != 0 && (a.generation == 0 || live.Held(dir, a.exact(), 1) || live.Held(dir, marker{name: a.name}.exact(), 1)) {
		return segment.ErrDeleted
	}
	return nil
}

// Markers are the in-use markers of one description of the directory, and end with it.
type Markers struct {
	mu          sync.Mutex
	fd          int // -1 until the first marker
	held        map[marker]*holding
	names       map[uint64]int // how many markers on the directory have each name
	file        *markerFile
	repairTimer *time.Timer
}

// A holding is one marker that is set, with how many tables need it.
type holding struct {
	count int
	entry int64 // its offset in the marker file, or onTheDir
}

const onTheDir = -1

// own are this process's markers.
var own = NewMarkers(-1)

// NewMarkers keeps markers on a descriptor of the directory, or with -1 on one of their own.
func NewMarkers(fd int) *Markers {
	return &Markers{fd: fd, held: map[marker]*holding{}, names: map[uint64]int{}}
}

// Keeps reports whether this process's markers need a descriptor.
func Keeps(fd int) bool {
	own.mu.Lock()
	defer own.mu.Unlock()
	return fd >= 0 && (fd == own.fd || own.file != nil && fd == own.file.fd) || live.IsDirProbe(fd)
}

// Add sets the marker of a file.
func (s *Markers) Add(f *backing.File) (err error) {
	a := markerOf(f)
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.held[a]; h != nil {
		h.count++
		return nil
	}
	if s.fd < 0 {
		if s.fd, err = live.OpenDir(); err != nil {
			return err
		}
	}
	h := &holding{1, onTheDir}
	if len(s.names) >= markersOnTheDir {
		h.entry = s.addToFile(a)
	}
	if h.entry == onTheDir {
		if err := s.lock(a); err != nil {
			return err
		}
	}
	s.held[a] = h
	return nil
}

// lock sets a marker on the directory itself.
func (s *Markers) lock(a marker) error {
	for _, at := range []uint64{a.exact(), firstMarker + a.name} {
		if err := live.Set(s.fd, unix.F_RDLCK, at, markerLength); err != nil {
			return fmt.Errorf("register in %s: %w", live.Dir, err)
		}
	}
	s.names[a.name]++
	return nil
}

// addToFile returns onTheDir if the marker file cannot take the marker.
func (s *Markers) addToFile(a marker) int64 {
	if s.file == nil {
		if s.file = joinMarkerFile(s.fd); s.file == nil {
			return onTheDir
		}
		s.repairTimer = time.AfterFunc(repairEvery, s.repair)
	}
	return s.file.add(a)
}

// Drop undoes Add.
func (s *Markers) Drop(f *backing.File) {
	a := markerOf(f)
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.held[a]
	h.count--
	if h.count > 0 {
		return
	}
	delete(s.held, a)
	if h.entry != onTheDir {
		s.file.remove(h.entry)
	} else {
		s.names[a.name]--
		if s.names[a.name] == 0 {
			delete(s.names, a.name)
			_ = live.Set(s.fd, unix.F_UNLCK, firstMarker+a.name, markerLength)
		}
		_ = live.Set(s.fd, unix.F_UNLCK, a.exact(), markerLength)
	}
	// The marker file stays while it may be needed again at once.
	if s.file != nil && s.file.entries == 0 && len(s.names) < markersOnTheDir {
		s.leaveFile()
	}
}

func (s *Markers) leaveFile() {
	s.repairTimer.Stop()
	s.file.leave()
	s.file = nil
}

// repair moves the markers of a marker file that has been deleted to the directory. Until then nobody can make a table.
func (s *Markers) repair() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file == nil {
		return
	}
	s.repairTimer.Reset(repairEvery)
	if s.file.linked() {
		return
	}
	for a, h := range s.held {
		if h.entry != onTheDir {
			if s.lock(a) != nil {
				return
			}
			h.entry = onTheDir
		}
	}
	s.leaveFile()
}

// LeaveToRecipient leaves the markers to whoever else has the description.
func (s *Markers) LeaveToRecipient() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file != nil {
		s.repairTimer.Stop()
		_ = unix.Close(s.file.fd)
		s.file = nil
	}
}
