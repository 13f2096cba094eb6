package rllock

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A mountLocker is how a File locks that cannot join a mount's table: with F_OFD_* calls, which the
// mount answers.
type mountLocker struct {
	file   *os.File // a description that no other File has
	ctx    context.Context
	cancel context.CancelCauseFunc
	calls  sync.RWMutex // held shared by each call, so that none outlives close

	mu    sync.Mutex
	asked *table.Range // spans all that it may hold, or is nil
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

func mountLockerOn(fd int) *mountLocker {
	t := &mountLocker{file: os.NewFile(uintptr(fd), "")}
	t.ctx, t.cancel = context.WithCancelCause(context.Background())
	return t
}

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

func (t *mountLocker) holds() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.asked != nil
}

// record records a request that has succeeded, so that holds can answer without asking the mount.
func (t *mountLocker) record(r *table.Request) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch at := t.asked; {
	case r.Type != table.Unlock && at == nil:
		t.asked = new(r.Range)
	case r.Type != table.Unlock:
		*at = table.Range{Start: min(at.Start, r.Start), End: max(at.End, r.End)}
	case at != nil && r.Start <= at.Start && at.End <= r.End:
		t.asked = nil
	}
}

// with runs a call on the descriptor, unless the File is closed.
func (t *mountLocker) with(call func(mirror.Kernel) error) error {
	t.calls.RLock()
	defer t.calls.RUnlock()
	if t.ctx.Err() != nil {
		return os.ErrClosed
	}
	err := call(mirror.Kernel{FD: int(t.file.Fd())})
	if errors.Is(err, mirror.ErrNoLocks) {
		return fmt.Errorf("the mount cannot use the file's lock table, and its log says why: %w", unix.ENOLCK)
	}
	return err
}

func (t *mountLocker) set(parent context.Context, r table.Request) error {
	return t.with(func(k mirror.Kernel) error {
		err := k.Set(r.Type, r.Range)
		if err == table.ErrKernelConflict && r.Wait {
			ctx, cancel := context.WithCancelCause(parent)
			defer cancel(nil)
			defer context.AfterFunc(t.ctx, func() { cancel(os.ErrClosed) })()
			err = waitThrough(ctx, k, &r)
		}
		switch err {
		case nil:
			t.record(&r)
		case table.ErrKernelConflict:
			return refusal(k, &r)
		}
		return err
	})
}

// refusal returns the error for a lock that the mount has refused, with the holder if that can be
// found.
func refusal(k mirror.Kernel, r *table.Request) error {
	if blocker, _ := blockerOf(k, r); blocker != nil {
		return &table.Conflict{Blocker: *blocker}
	}
	return table.ErrKernelConflict
}

// waitThrough asks again and again for as long as no thread can be spared to wait in the kernel.
func waitThrough(ctx context.Context, k mirror.Kernel, r *table.Request) error {
	for {
		if err := k.Wait(ctx, r.Type, r.Range); err != mirror.ErrCannotWait {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(20 * time.Millisecond):
		}
		if err := k.Set(r.Type, r.Range); err != table.ErrKernelConflict {
			return err
		}
	}
}

func (t *mountLocker) query(r table.Request) (blocker *table.Lock, err error) {
	err = t.with(func(k mirror.Kernel) error {
		blocker, err = blockerOf(k, &r)
		return err
	})
	return blocker, err
}

func blockerOf(k mirror.Kernel, r *table.Request) (*table.Lock, error) {
	blocker, err := k.Get(r.Type, r.Range)
	if blocker != nil {
		blocker.PID = takerOf(k.FD, blocker)
	}
	return blocker, err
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

// close unlocks, since a child that was started by other means may have the description too.
func (t *mountLocker) close() {
	t.cancel(os.ErrClosed)
	t.calls.Lock()
	defer t.calls.Unlock()
	if t.holds() {
		_ = mirror.Kernel{FD: int(t.file.Fd())}.Set(table.Unlock, table.Everything)
	}
	_ = t.file.Close()
}

// whileInheritable runs start without close-on-exec on the descriptor. The programs that it
// starts so inherit the description, and keep its locks alive without owning them.
func (t *mountLocker) whileInheritable(start func() error) error {
	return t.with(func(k mirror.Kernel) error {
		_, _ = unix.FcntlInt(uintptr(k.FD), unix.F_SETFD, 0) // it cannot fail on an open descriptor
		defer unix.CloseOnExec(k.FD)
		return start()
	})
}
