package source

import (
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/shortage"
)

// An FD is a descriptor with a count of references. It is closed with the last.
type FD struct {
	Num int
	// Shared says that more than one handle has it, so that its description has to stay as it is.
	Shared atomic.Bool
	refs   atomic.Int32
}

// NewFD takes over a descriptor, and returns it with one reference.
func NewFD(num int) *FD { return (&FD{Num: num}).Retain() }

// Retain adds a reference. The caller must know that there is another.
func (fd *FD) Retain() *FD {
	fd.refs.Add(1)
	return fd
}

// Release gives up a reference. It does nothing on a nil FD. A close can wait for a network
// filesystem, so it is best done without a mutex that other files need.
func (fd *FD) Release() {
	if fd == nil {
		return
	}
	left := fd.refs.Add(-1)
	if left == 0 {
		_ = unix.Close(fd.Num) // each FLUSH has reported what a close could
	}
}

// Reopen opens the very file that a descriptor has, even if that has lost its name. If the open
// breaks another process's lease, it fails with EWOULDBLOCK: a thread that waited for the lease
// could not be interrupted.
func (s *Source) Reopen(fd, flags int) (int, error) {
	return unix.Openat(s.procFD, strconv.Itoa(fd), flags|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
}

// ReopenAsOwner is Reopen within [RetryAsOwner]. It is for a descriptor that the daemon needs for
// itself, never for one that decides whether a program may open the file.
func (s *Source) ReopenAsOwner(fd, flags int) (reopened int, err error) {
	err = RetryAsOwner(fd, func() (err error) {
		reopened, err = s.Reopen(fd, flags)
		return err
	})
	return reopened, err
}

// ReopenForProgram is Reopen with the mount's options for access times. A root daemon has a private
// mount of the source with those options. Any other uses O_NOATIME, on the files that it owns.
func (s *Source) ReopenForProgram(fd, flags int) (int, error) {
	isDir := flags&unix.O_DIRECTORY != 0
	noAtime := s.HasFlag(unix.MS_NOATIME) || isDir && s.HasFlag(unix.MS_NODIRATIME)
	if noAtime && !s.Privileged {
		reopened, err := s.Reopen(fd, flags|unix.O_NOATIME)
		if err != unix.EPERM {
			return reopened, err
		}
	}
	return s.Reopen(fd, flags)
}

// Link gives the file that a descriptor has another name. It goes through /proc, since
// AT_EMPTY_PATH would need a capability.
func (s *Source) Link(fd, dir int, name string) error {
	return unix.Linkat(s.procFD, strconv.Itoa(fd), dir, name, unix.AT_SYMLINK_FOLLOW)
}

// OpenPath returns an O_PATH descriptor of a name in a directory, and describes its file.
func OpenPath(dir int, name string) (*FD, unix.Statx_t, error) {
	var fd int
	err := RetryAsOwner(dir, func() (err error) {
		fd, err = unix.Openat(dir, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return nil, unix.Statx_t{}, err
	}
	st, err := Stat(fd)
	if err != nil {
		_ = unix.Close(fd)
		return nil, st, err
	}
	return NewFD(fd), st, nil
}

// Identify describes a name in a directory, and returns its file handle too if there is one. It
// resolves the name once: between two calls, a rename could pair one file's attributes with
// another's handle.
func (s *Source) Identify(dir int, name string) (unix.Statx_t, *unix.FileHandle, error) {
	if s.mountFD >= 0 {
		fd, st, err := OpenPath(dir, name)
		if err == nil {
			defer fd.Release()
			return st, s.FileHandleOf(fd.Num), nil
		}
		// Without a free descriptor the file gets no handle, which is better than no answer.
		if !shortage.Is(err) {
			return st, nil, err
		}
	}
	st, err := StatAt(dir, name, 0)
	return st, nil, err
}

// FileHandleOf returns the handle of name_to_handle_at(2), or nil if this daemon could not open it.
func (s *Source) FileHandleOf(fd int) *unix.FileHandle {
	if s.mountFD < 0 {
		return nil
	}
	handle, _, err := unix.NameToHandleAt(fd, "", unix.AT_EMPTY_PATH)
	if err != nil {
		return nil
	}
	// The copy leaves out the unused room of the call's buffer, which each node would otherwise keep.
	return new(unix.NewFileHandle(handle.Type(), handle.Bytes()))
}

// OpenByHandle returns an O_PATH descriptor of the file that has a handle.
func (s *Source) OpenByHandle(handle *unix.FileHandle) (*FD, error) {
	fd, err := unix.OpenByHandleAt(s.mountFD, *handle, unix.O_PATH|unix.O_CLOEXEC)
	if err != nil {
		return nil, err
	}
	return NewFD(fd), nil
}
