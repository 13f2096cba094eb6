// Package live tells who is still there.
//
// A session is a kernel read lock on one byte of the /dev/shm directory, held
// by an open file description. The kernel drops it when the last descriptor
// goes, so it is right about zombies, reused pids and pid namespaces. An
// anchor is another such byte, which says that a session uses a table. They
// are on the directory because nobody can delete that.
package live

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"sync"

	"golang.org/x/sys/unix"
)

// Dir holds the POSIX shared memory objects.
const Dir = "/dev/shm"

// Sessions lie below this offset and anchors above it.
const anchors = 1 << 62

// Session is one participant's sign of life.
type Session struct {
	ID uint64
	FD int
}

func openDir() (int, error) {
	fd, err := unix.Open(Dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("open %s: %w", Dir, err)
	}
	return fd, nil
}

// NewSession starts a session, which lasts until every copy of its FD is closed.
func NewSession() (*Session, error) {
	fd, err := openDir()
	if err != nil {
		return nil, err
	}
	s := &Session{ID: 1 + rand.Uint64N(anchors-1), FD: fd}
	if err := s.set(unix.F_RDLCK, s.ID); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return s, nil
}

var self struct {
	sync.Mutex
	session *Session
	probe   int // holds no locks, so that it sees this process's too
}

// Own returns the session of this process. Alive and Anchored need it to have succeeded.
func Own() (*Session, error) {
	self.Lock()
	defer self.Unlock()
	if self.session != nil {
		return self.session, nil
	}
	probe, err := openDir()
	if err != nil {
		return nil, err
	}
	if self.session, err = NewSession(); err != nil {
		_ = unix.Close(probe)
		return nil, err
	}
	self.probe = probe
	return self.session, nil
}

func (s *Session) set(kind int16, offset uint64) error {
	if err := unix.FcntlFlock(uintptr(s.FD), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: int64(offset), Len: 1}); err != nil {
		return fmt.Errorf("register in %s: %w", Dir, err)
	}
	return nil
}

// held answers yes when in doubt.
func held(offset uint64) bool {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: int64(offset), Len: 1}
	return unix.FcntlFlock(uintptr(self.probe), unix.F_OFD_GETLK, &lock) != nil || lock.Type != unix.F_UNLCK
}

// Alive reports whether the session still lasts.
func Alive(session uint64) bool { return session != 0 && session < anchors && held(session) }

func anchorOf(name string) uint64 {
	sum := sha256.Sum256([]byte(name))
	return anchors + binary.LittleEndian.Uint64(sum[:])>>3
}

// Anchor records that the session uses the table of that name.
func (s *Session) Anchor(name string) error { return s.set(unix.F_RDLCK, anchorOf(name)) }

// Unanchor undoes Anchor.
func (s *Session) Unanchor(name string) { _ = s.set(unix.F_UNLCK, anchorOf(name)) }

// Anchored reports whether any session uses a table of that name, even a deleted one.
func Anchored(name string) bool { return held(anchorOf(name)) }

// Keeps reports whether a descriptor is one of the two that Own opened.
func Keeps(fd int) bool {
	self.Lock()
	defer self.Unlock()
	return self.session != nil && (fd == self.session.FD || fd == self.probe)
}
