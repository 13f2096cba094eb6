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

// An anchor says that a process uses some table of a file, even a deleted one.
// It is a pair of read locks on the /dev/shm directory, which nobody can delete:
// one for the file's name and one for its generation too. The kernel searches
// those locks in a list, so a process has only a few there, and the rest in a roll.
const (
	firstAnchor     = 1 << 62
	anchorLength    = 2 // in format 1 it is 1
	anchorsOnTheDir = 4
	healEvery       = time.Second
)

type anchor struct {
	name       uint64 // 61 bits of a hash
	generation uint32
}

func hash(text string) uint64 {
	sum := sha256.Sum256([]byte(text))
	return binary.LittleEndian.Uint64(sum[:]) >> 3
}

func anchorOf(f *backing.File) anchor { return anchor{hash(KeyOf(f).String()), f.Generation} }

func (a anchor) exact() uint64 {
	return firstAnchor + hash(strconv.FormatUint(a.name, 10)+"/"+strconv.FormatUint(uint64(a.generation), 10))
}

func anchoredByVersionOne(f *backing.File) bool {
	dir, err := live.DirProbe()
	_, length := live.Probe(dir, firstAnchor+anchorOf(f).name, 1)
	return err != nil || length == 1
}

// anchored returns nil if nobody uses a table of the file. An unknown generation may be any.
func anchored(f *backing.File) error {
	dir, err := live.DirProbe()
	if err != nil {
		return err
	}
	a := anchorOf(f)
	// The rolls come first, since an anchor may move from there to the directory, and never back.
	if err := enrolled(dir, a); err != nil {
		return err
	}
	_, length := live.Probe(dir, firstAnchor+a.name, 1)
	if length == 1 || length != 0 && (a.generation == 0 || live.Held(dir, a.exact(), 1) || live.Held(dir, anchor{name: a.name}.exact(), 1)) {
		return segment.ErrDeleted
	}
	return nil
}

// Anchors are those of one description of the directory, and end with it.
type Anchors struct {
	mu     sync.Mutex
	fd     int // -1 until the first anchor
	held   map[anchor]*holding
	names  map[uint64]int // how many anchors on the directory have each name
	roll   *roll
	healer *time.Timer
}

type holding struct {
	count int
	entry int64 // its offset in the roll, or onTheDir
}

const onTheDir = -1

// own are this process's anchors.
var own = NewAnchors(-1)

// NewAnchors keeps anchors on a descriptor of the directory, or with -1 on one of their own.
func NewAnchors(fd int) *Anchors {
	return &Anchors{fd: fd, held: map[anchor]*holding{}, names: map[uint64]int{}}
}

// Keeps reports whether this process's anchors need a descriptor.
func Keeps(fd int) bool {
	own.mu.Lock()
	defer own.mu.Unlock()
	return fd >= 0 && (fd == own.fd || own.roll != nil && fd == own.roll.fd) || live.IsDirProbe(fd)
}

// Add anchors a file.
func (s *Anchors) Add(f *backing.File) (err error) {
	a := anchorOf(f)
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
	if len(s.names) >= anchorsOnTheDir {
		h.entry = s.enrol(a)
	}
	if h.entry == onTheDir {
		if err := s.lock(a); err != nil {
			return err
		}
	}
	s.held[a] = h
	return nil
}

func (s *Anchors) lock(a anchor) error {
	for _, at := range []uint64{a.exact(), firstAnchor + a.name} {
		if err := live.Set(s.fd, unix.F_RDLCK, at, anchorLength); err != nil {
			return fmt.Errorf("register in %s: %w", live.Dir, err)
		}
	}
	s.names[a.name]++
	return nil
}

// enrol returns onTheDir if the roll cannot take the anchor.
func (s *Anchors) enrol(a anchor) int64 {
	if s.roll == nil {
		if s.roll = openRoll(s.fd); s.roll == nil {
			return onTheDir
		}
		s.healer = time.AfterFunc(healEvery, s.heal)
	}
	return s.roll.add(a)
}

// Drop undoes Add.
func (s *Anchors) Drop(f *backing.File) {
	a := anchorOf(f)
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.held[a]
	if h.count--; h.count > 0 {
		return
	}
	delete(s.held, a)
	if h.entry != onTheDir {
		s.roll.remove(h.entry)
	} else {
		if s.names[a.name]--; s.names[a.name] == 0 {
			delete(s.names, a.name)
			_ = live.Set(s.fd, unix.F_UNLCK, firstAnchor+a.name, anchorLength)
		}
		_ = live.Set(s.fd, unix.F_UNLCK, a.exact(), anchorLength)
	}
	// The roll stays while it may be needed again at once.
	if s.roll != nil && s.roll.entries == 0 && len(s.names) < anchorsOnTheDir {
		s.leaveRoll()
	}
}

func (s *Anchors) leaveRoll() {
	s.healer.Stop()
	s.roll.leave()
	s.roll = nil
}

// heal moves the anchors of a roll that has been deleted to the directory. Until then nobody can make a table.
func (s *Anchors) heal() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.roll == nil {
		return
	}
	s.healer.Reset(healEvery)
	if s.roll.linked() {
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
	s.leaveRoll()
}

// Bequeath leaves the anchors to whoever else has the description.
func (s *Anchors) Bequeath() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.roll != nil {
		s.healer.Stop()
		_ = unix.Close(s.roll.fd)
		s.roll = nil
	}
}
