package rllock

import (
	"cmp"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/table/othershm"
)

// How the package is built, for those who change it:
//
//	file.go, io.go    a File as a descriptor; name.go opens and locks one by its name
//	lock.go           a File as an owner: the checks and the arithmetic of fcntl
//	guard.go          Guards; spans.go checks their ranges, and acquire.go waits for several
//	membership.go     the choice of a File's table, and of whether it mirrors
//	locker.go         one owner's requests in that table
//	mirror.go         the same locks in the kernel
//	mountlocker.go    the descriptor for those, on a mount whose table cannot be joined
//	handover.go       Fork and Exec; init.go is the other end
//
// Invariant: a File's locks end before its descriptor is closed, since the file's inode number, which
// names the table, may pass to a new file after that.
//
// Mutexes are taken in this order: open's, then description.mu, then mountLocker.calls, then
// those of packages table and othershm.

// File is an open file and an owner of locks. It is safe for concurrent use.
// It stays open until Close: the garbage collector does not close it.
type File struct {
	file        *os.File
	fd          int
	name        string
	flags       int
	prefix      string
	fair        atomic.Bool
	mirrored    atomic.Bool
	description *description
	closed      atomic.Bool
	joined      atomic.Pointer[membership] // nil until the file has a table
}

// open has every open File. Fork and Exec hold its mutex, so that the set stands still.
var open = struct {
	sync.Mutex
	files map[int]*File
}{files: map[int]*File{}}

type closedError struct{}

func (closedError) Error() string { return os.ErrClosed.Error() }

func (closedError) Unwrap() []error { return []error{os.ErrClosed, unix.EBADF} }

// pathError wraps an error, unless that is nil, as every method returns it.
func (f *File) pathError(op string, err error) error {
	switch err {
	case nil:
		return nil
	case os.ErrClosed:
		err = closedError{}
	}
	return &os.PathError{Op: op, Path: f.Name(), Err: publicCause(err)}
}

func (f *File) isClosed() bool { return f == nil || f.file == nil || f.closed.Load() }

// Open opens a file as [os.OpenFile] does. Its table is made at the first lock.
func Open(path string, flag int, perm os.FileMode) (*File, error) {
	f := &File{name: path, flags: flag, description: newDescription()}
	var err error
	if f.prefix, err = table.Prefix(); err != nil {
		return nil, f.pathError("open", err)
	}
	mode := uint32(perm.Perm())
	for i, special := range [...]os.FileMode{os.ModeSticky, os.ModeSetgid, os.ModeSetuid} {
		if perm&special != 0 {
			mode |= unix.S_ISVTX << i
		}
	}
	for err = unix.EINTR; err == unix.EINTR; {
		f.fd, err = unix.Open(path, flag|unix.O_CLOEXEC, mode)
	}
	if err != nil {
		return nil, f.pathError("open", err)
	}
	open.Lock()
	defer open.Unlock()
	f.registerLocked()
	return f, nil
}

// FromFile returns a new owner for a file that is already open. It has a descriptor
// of its own, which shares file's offset. Each is closed by itself, and the locks end with the File.
func FromFile(file *os.File) (*File, error) {
	raw, err := file.SyscallConn()
	if err != nil {
		return nil, fmt.Errorf("rllock: the file is nil: %w", unix.EINVAL)
	}
	f := &File{name: file.Name(), description: newDescription()}
	f.description.borrowed = true
	f.description.copied.Store(true)
	if f.prefix, err = table.Prefix(); err != nil {
		return nil, f.pathError("open", err)
	}
	open.Lock()
	defer open.Unlock()
	if raw.Control(func(fd uintptr) { f.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }) != nil {
		err = os.ErrClosed
	}
	if err != nil {
		return nil, f.pathError("open", err)
	}
	f.flags, _ = unix.FcntlInt(uintptr(f.fd), unix.F_GETFL, 0)
	f.registerLocked()
	return f, nil
}

// registerLocked adds a File to the open ones. It needs open's mutex.
func (f *File) registerLocked() {
	if f.file == nil {
		f.file = os.NewFile(uintptr(f.fd), f.name)
	}
	open.files[f.fd] = f
}

// unregisterLocked marks an open File as closed. It needs open's mutex.
func (f *File) unregisterLocked() {
	f.closed.Store(true)
	delete(open.files, f.fd)
}

// Close closes the descriptor, ends the waits on it, and releases its locks and
// its Guards. Co-owners keep theirs.
func (f *File) Close() error {
	open.Lock()
	closes := !f.isClosed()
	if closes {
		f.unregisterLocked()
	}
	open.Unlock()
	if !closes {
		return f.pathError("close", os.ErrClosed)
	}
	// The locks go while the file is open, since its inode number is free for a new
	// file after that. A network filesystem has to write back first, as it does at any close.
	var unwritten error
	if m := f.joined.Load(); m != nil && m.location.Generation == 0 {
		if fd, err := unix.FcntlInt(uintptr(f.fd), unix.F_DUPFD_CLOEXEC, 0); err == nil {
			unwritten = f.pathError("close", unix.Close(fd))
		}
	}
	f.release()
	return cmp.Or(f.named(f.file.Close()), unwritten)
}

// Dup returns a new descriptor, which co-owns each of f's present locks and
// shares f's offset. It has no part in f's Guards.
func (f *File) Dup() (*File, error) {
	open.Lock()
	defer open.Unlock()
	if f.isClosed() {
		return nil, f.pathError("dup", os.ErrClosed)
	}
	fd, err := unix.FcntlInt(uintptr(f.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, f.pathError("dup", err)
	}
	duplicate, err := f.clone(fd)
	if err != nil {
		_ = unix.Close(fd)
		return nil, f.pathError("dup", err)
	}
	duplicate.registerLocked()
	return duplicate, nil
}

// Dup2 is Dup onto the number newfd. It closes what newfd was; if that was a
// File, the File is closed, with its locks. Onto f's own number it returns f.
func (f *File) Dup2(newfd int) (*File, error) {
	open.Lock()
	defer open.Unlock()
	switch {
	case f.isClosed():
		return nil, f.pathError("dup2", os.ErrClosed)
	case newfd == f.fd:
		return f, nil
	case newfd < 0 || newfd != int(int32(newfd)):
		return nil, f.pathError("dup2", unix.EBADF)
	case table.Keeps(newfd) || othershm.Keeps(newfd):
		return nil, f.pathError("dup2", fmt.Errorf("descriptor %d keeps this process's locks alive: %w", newfd, unix.EBUSY))
	}
	duplicate, err := f.clone(newfd)
	if err != nil {
		return nil, f.pathError("dup2", err)
	}
	// The number is never free in between, so its os.File passes to the new File.
	if old := open.files[newfd]; old != nil {
		old.unregisterLocked()
		duplicate.file = old.file
		old.release()
	}
	if err := unix.Dup3(f.fd, newfd, unix.O_CLOEXEC); err != nil {
		if m := duplicate.joined.Load(); m != nil {
			m.end()
		}
		return nil, f.pathError("dup2", err)
	}
	duplicate.registerLocked()
	return duplicate, nil
}

// clone returns a File for a copy of f's descriptor, which co-owns f's locks. It is not yet among
// the open ones.
func (f *File) clone(fd int) (*File, error) {
	duplicate := &File{fd: fd, name: f.name, flags: f.flags, prefix: f.prefix, description: f.description}
	duplicate.fair.Store(f.fair.Load())
	duplicate.mirrored.Store(f.mirrored.Load())
	m, err := f.share()
	if m == nil {
		return duplicate, err
	}
	owner, err := m.self.Clone(uint32(fd))
	if err != nil {
		return nil, err
	}
	if m.marker != nil {
		m.marker.Retain() // it cannot fail while f is open
	}
	duplicate.joined.Store(&membership{file: duplicate, location: m.location, table: m.table, self: owner, mirrored: m.mirrored, marker: m.marker})
	return duplicate, nil
}
