package rllock

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A mountLocker is the descriptor through which a File locks that cannot join a mount's table. The
// mount answers F_OFD_* calls on it. To the mount the File and its Guards are then one owner, so an
// anonymous table keeps them apart, and these locks are the mirror of that table.
type mountLocker struct {
	calls sync.RWMutex // held shared by each call, so that none outlives close
	file  *os.File     // a description that no other File has; nil after close
}

var errNoCoOwners = fmt.Errorf("the File locks through a mount whose tables this process cannot join, so its locks cannot have a co-owner: %w", errors.ErrUnsupported)

// newMountLocker needs a description that no other File has, since its locks belong to that.
func (f *File) newMountLocker(fd int) (*mountLocker, error) {
	var err error
	if f.description.copied.Load() {
		fd, err = unix.Open(proc.FDPath(fd), f.flags&unix.O_ACCMODE|unix.O_CLOEXEC, 0)
	} else {
		fd, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	}
	if err != nil {
		return nil, err
	}
	return mountLockerOn(fd), nil
}

func mountLockerOn(fd int) *mountLocker { return &mountLocker{file: os.NewFile(uintptr(fd), "")} }

// findMountLocker opens a file of a mount, or of its source, through that mount, or returns nil.
func (f *File) findMountLocker(location *locate.Location) *mountLocker {
	list, _ := mounts.List()
	for _, mount := range list {
		name, shown := mount.PathOf(location.Path())
		if _, on := mounts.Below(location.Path(), mount.Dir); on && location.Route == locate.MountTable {
			name = location.Path()
		} else if !shown {
			continue
		}
		fd, err := unix.Open(name, f.flags&unix.O_ACCMODE|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
		if err != nil {
			continue
		}
		if id, _ := locate.TableIDOf(fd); id != nil && id.Dev == location.Dev && id.Ino == location.Ino && unix.ByteSliceToString(id.Prefix[:]) == location.Prefix {
			if _, err := (mirror.Kernel{FD: fd}).Get(table.Write, table.Everything); err == nil { // the mount may be as unable to use the table
				return mountLockerOn(fd)
			}
		}
		_ = unix.Close(fd)
	}
	return nil
}

// with runs a call on the descriptor, unless the File is closed.
func (t *mountLocker) with(call func(fd int) error) error {
	t.calls.RLock()
	defer t.calls.RUnlock()
	if t.file == nil {
		return os.ErrClosed
	}
	err := call(int(t.file.Fd()))
	if errors.Is(err, mirror.ErrNoLocks) {
		return fmt.Errorf("the mount cannot use the file's lock table, and its log says why: %w", unix.ENOLCK)
	}
	return err
}

// refusal returns the error for a lock that the mount has refused, with the holder if that can be
// found.
func (t *mountLocker) refusal(r table.Request) error {
	if blocker, _ := t.query(r, nil); blocker != nil {
		return &table.Conflict{Blocker: *blocker}
	}
	return table.ErrKernelConflict
}

// query returns the lower of the anonymous table's blocker, which may be nil, and the mount's.
func (t *mountLocker) query(r table.Request, inTable *table.Lock) (lowest *table.Lock, err error) {
	err = t.with(func(fd int) error {
		lowest, err = mirror.Kernel{FD: fd}.Get(r.Type, r.Range)
		if lowest == nil || inTable != nil && inTable.Start <= lowest.Start {
			lowest = inTable
		} else {
			lowest.PID = takerOf(fd, lowest)
		}
		return err
	})
	return lowest, err
}

// takerOf asks the mount again, in the classic way: the kernel leaves the pid out of its answer to an OFD query.
func takerOf(fd int, lock *table.Lock) int {
	found := unix.Flock_t{Type: unix.F_WRLCK, Start: lock.Start, Len: lock.Len()}
	if lock.Type == table.Write {
		found.Type = unix.F_RDLCK
	}
	err := unix.FcntlFlock(uintptr(fd), unix.F_GETLK, &found)
	if err != nil || table.Type(found.Type) != lock.Type || found.Start != lock.Start || found.Len != lock.Len() {
		return 0
	}
	return max(int(found.Pid), 0)
}

// close closes the descriptor. It may be repeated.
func (t *mountLocker) close() {
	t.calls.Lock()
	defer t.calls.Unlock()
	_ = t.file.Close() // it has written nothing, and so has nothing to report
	t.file = nil
}

// whileInheritable runs start without close-on-exec on the descriptor. The programs that it
// starts so inherit the description, and keep its locks alive without owning them.
func (t *mountLocker) whileInheritable(start func() error) error {
	return t.with(func(fd int) error {
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFD, 0) // it cannot fail on an open descriptor
		defer unix.CloseOnExec(fd)
		return start()
	})
}
