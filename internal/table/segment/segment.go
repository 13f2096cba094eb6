// Package segment opens, creates, maps, grows and removes the shared memory objects that hold
// tables. It knows nothing of what is in them.
//
// Invariant: an object gets and loses its name only while its name lock, which is a flock on it, is
// held exclusively. Joining takes that lock shared. So nobody joins an object that is just being
// removed.
//
// Segment.mu is the only mutex, and nothing else is locked under it.
package segment

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
)

// The ways in which an object can be unusable.
var (
	ErrDeleted   = backing.ErrDeleted
	ErrTruncated = errors.New("truncated: run 'rlfs gc' once its users have closed the file")
	ErrDamaged   = errors.New("it is damaged: it works again once its users have closed the file and 'rlfs gc' has run")
	ErrBusy      = errors.New("a stopped process is in the middle of using it: continue or kill that process")
)

// Error says why a table cannot be used. It matches unix.ENOLCK and its cause.
type Error struct {
	Name  string
	Cause error
}

func (e *Error) Error() string { return fmt.Sprintf("lock table %s: %v", pathOf(e.Name), e.Cause) }

// Unwrap returns unix.ENOLCK and the cause.
func (e *Error) Unwrap() []error { return []error{unix.ENOLCK, e.Cause} }

// Segment is one open object.
type Segment struct {
	Name string
	// Info is as of the last Open, Create, LockName or Linked.
	Info Info

	mem atomic.Pointer[[]byte] // the largest mapping
	mu  sync.Mutex             // guards what follows, once the segment is shared
	all [][]byte               // earlier mappings stay: other goroutines still point into them
	fd  int                    // -1 after UnlockName has given it up
	ino uint64
}

func pathOf(name string) string { return live.Dir + "/" + name }

func open(name string) (int, error) {
	return unix.Open(pathOf(name), unix.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
}

// Open opens an existing object. A missing one gives unix.ENOENT.
func Open(name string) (*Segment, error) {
	fd, err := open(name)
	switch err {
	case nil:
	case unix.ELOOP:
		return nil, errors.New("it is a symbolic link: remove it")
	case unix.EACCES:
		return nil, fmt.Errorf("%w: another user's table: to share locks, give both users the same RL_SHM_GROUP", err)
	default:
		return nil, err
	}
	s := &Segment{Name: name, fd: fd}
	s.Linked()
	if !s.Info.plain {
		_ = unix.Close(fd)
		return nil, errors.New("it is not a plain shared memory object: remove it")
	}
	return s, nil
}

// Inherit takes up an object that an earlier process had joined.
func Inherit(name string, fd int) *Segment {
	s := &Segment{Name: name, fd: fd}
	s.Linked()
	return s
}

// FD returns the descriptor, or -1 if UnlockName has given it up.
func (s *Segment) FD() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.fd
}

// Create makes an object of that size with no name yet, and takes its name lock.
func Create(name string, size int, access Access, metadata Metadata) (*Segment, error) {
	fd, err := unix.Open(live.Dir, unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, err
	}
	s := &Segment{Name: name, fd: fd}
	err = errors.Join(access.apply(fd), unix.Flock(fd, unix.LOCK_EX), reserve(fd, 0, size), s.Map())
	s.Linked()
	if err != nil {
		s.Close()
		return nil, err
	}
	s.SetMetadata(metadata)
	return s, nil
}

// CreateAnonymous makes an object of that size outside live.Dir. Its Name is empty.
func CreateAnonymous(size int) (*Segment, error) {
	fd, err := unix.MemfdCreate("rllock", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	s := &Segment{fd: fd}
	err = errors.Join(reserve(fd, 0, size), s.Map())
	s.Linked()
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// reserve allocates pages now: on a full tmpfs a first touch would be SIGBUS.
func reserve(fd, from, to int) error {
	for {
		switch err := unix.Fallocate(fd, 0, int64(from), int64(to-from)); err {
		case unix.EINTR:
		case unix.ENOSPC:
			return fmt.Errorf("%s is full: %w", live.Dir, err)
		default:
			return err
		}
	}
}

// Link gives a created object its name. A name in use gives unix.EEXIST.
func (s *Segment) Link() error {
	crash.Point("create")
	return unix.Linkat(unix.AT_FDCWD, proc.FDPath(s.fd), unix.AT_FDCWD, pathOf(s.Name), unix.AT_SYMLINK_FOLLOW)
}

// Unlink removes the object's name.
func (s *Segment) Unlink() error {
	crash.Point("remove")
	if !s.Linked() {
		return nil
	}
	return unix.Unlink(pathOf(s.Name))
}

// LockName takes the name lock, with unix.LOCK_SH or unix.LOCK_EX. It gives unix.ENOENT if the name
// has gone meanwhile. It polls, since a wait in flock could not be cancelled.
func (s *Segment) LockName(ctx context.Context, how int) error {
	for pause := 20 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		switch err := unix.Flock(s.fd, how|unix.LOCK_NB); {
		case err == nil && !s.Linked():
			return unix.ENOENT
		case err != unix.EWOULDBLOCK:
			return err
		case ctx.Err() != nil:
			return context.Cause(ctx)
		}
		time.Sleep(pause)
	}
}

// Linked reports whether the object still has its name. It also brings Info up to date.
func (s *Segment) Linked() bool {
	var st unix.Stat_t
	err := unix.Fstat(s.fd, &st)
	s.Info = infoOf(&st)
	s.ino = st.Ino
	return err == nil && st.Nlink > 0
}

// StartSession starts a session in the object. The mapping keeps it, even without a descriptor.
func (s *Segment) StartSession(session uint64) error { return live.Set(s.fd, unix.F_RDLCK, session, 1) }

// UnlockName gives up the name lock. The descriptor stays, so that the object can grow
// whatever becomes of its name and of this process's rights, unless the process
// has used up half of its descriptors.
func (s *Segment) UnlockName() {
	_ = unix.Flock(s.fd, unix.LOCK_UN)
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil || uint64(s.fd) >= limit.Cur/2 {
		_ = unix.Close(s.fd)
		s.fd = -1
	}
}

// isOwnFD reports whether a descriptor is of this object. A program that uses the library may have
// closed the number, or put another file there.
func (s *Segment) isOwnFD(fd int) bool {
	var st unix.Stat_t
	return unix.Fstat(fd, &st) == nil && st.Ino == s.ino && st.Dev == s.Info.dev
}

// withFD runs work on a descriptor of the object, which it opens again by name if it has none.
func (s *Segment) withFD(work func(fd int) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isOwnFD(s.fd) {
		return work(s.fd)
	}
	s.fd = -1
	fd, err := open(s.Name)
	if err == unix.ENOENT {
		return ErrDeleted
	}
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if !s.isOwnFD(fd) {
		return ErrDeleted
	}
	return work(fd)
}

// HasSession reports whether any of so many sessions from first on lasts, other than the segment's own.
func (s *Segment) HasSession(first, count uint64) bool {
	has := true
	_ = s.withFD(func(fd int) error { has = live.Held(fd, first, count); return nil })
	return has
}

// Grow extends the object from one size to another.
func (s *Segment) Grow(from, to int) error {
	return s.withFD(func(fd int) error {
		if size, err := unix.Seek(fd, 0, unix.SEEK_END); err == nil && int(size) < from {
			panic(layout.Damage("it has been truncated"))
		}
		return reserve(fd, from, to)
	})
}

// Close ends the session, gives up the name lock and unmaps the object.
func (s *Segment) Close() {
	s.unmap()
	if s.isOwnFD(s.fd) {
		// A child that is between fork and exec would keep both.
		_ = live.Set(s.fd, unix.F_UNLCK, 0, 0)
		_ = unix.Flock(s.fd, unix.LOCK_UN)
		_ = unix.Close(s.fd)
	}
	s.fd = -1
}
