package rllock

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/table"
)

var detectionOff atomic.Bool

// SetDeadlockDetection turns deadlock detection on (the default) or off for this process's later
// waits.
//
// Only a cycle of two or more processes is refused, with EDEADLK. That is immediate if each
// blocking File in it is itself waiting. Any other is refused once all its locks and waits have
// stood for a second. A program in which another goroutine may break a cycle later than that should
// turn detection off.
//
// Files of one process that wait only for each other go on waiting, as they would for a sync.Mutex,
// since another goroutine may unlock either. Give such waits a context with a deadline. Goroutines
// that share a File are one owner, so one's wait counts against another's lock. They should use
// Guards, which never count towards a deadlock.
func SetDeadlockDetection(on bool) { detectionOff.Store(!on) }

// SetFair makes the later waits of f and its Guards queue at once, behind earlier waiters that they
// conflict with. If all readers of a file do so, they cannot starve a writer. Requests that do not
// wait, and conversions of f's own locks, never queue. Dup, Dup2, Fork and Exec pass the setting
// on.
func (f *File) SetFair(fair bool) {
	if f != nil {
		f.fair.Store(fair)
	}
}

// Lock takes a write lock on length bytes from start, waiting until it can or
// ctx ends. As for fcntl, a length of 0 runs to infinity, and a negative one
// lies before start. A cancelled wait gives a [WaitError] and holds nothing new.
func (f *File) Lock(ctx context.Context, start, length int64) error {
	return f.wait(ctx, table.Write, start, length)
}

// RLock is Lock for a read lock. On f's own write lock it is a downgrade.
func (f *File) RLock(ctx context.Context, start, length int64) error {
	return f.wait(ctx, table.Read, start, length)
}

// TryLock is Lock without waiting. A conflict gives false and no error.
func (f *File) TryLock(start, length int64) (bool, error) { return f.try(table.Write, start, length) }

// TryRLock is RLock without waiting. A conflict gives false and no error.
func (f *File) TryRLock(start, length int64) (bool, error) { return f.try(table.Read, start, length) }

func (f *File) try(typ table.Type, start, length int64) (bool, error) {
	err := f.set(context.Background(), typ, start, length, false)
	if isConflict(err) {
		return false, nil
	}
	return err == nil, f.pathError("lock", err)
}

// isConflict reports whether a request that does not wait has met another owner's lock.
func isConflict(err error) bool { return recheck.Blocker(err) != nil || err == table.ErrKernelConflict }

// Unlock releases whatever f holds in the range.
func (f *File) Unlock(start, length int64) error {
	return f.pathError("unlock", f.set(context.Background(), table.Unlock, start, length, false))
}

// Fcntl is fcntl(2) for unix.F_SETLK, unix.F_SETLKW and unix.F_GETLK. F_GETLK
// reports the lowest lock that would block the request.
func (f *File) Fcntl(cmd int, lk *unix.Flock_t) error { return f.pathError("fcntl", f.fcntl(cmd, lk)) }

func (f *File) fcntl(cmd int, lk *unix.Flock_t) error {
	switch {
	case f.isClosed():
		return os.ErrClosed
	case cmd != unix.F_SETLK && cmd != unix.F_SETLKW && cmd != unix.F_GETLK:
		return fmt.Errorf("command %d is not F_SETLK, F_SETLKW or F_GETLK: %w", cmd, unix.EINVAL)
	case lk == nil:
		return fmt.Errorf("the lock is nil: %w", unix.EINVAL)
	case lk.Type != unix.F_RDLCK && lk.Type != unix.F_WRLCK && (lk.Type != unix.F_UNLCK || cmd == unix.F_GETLK):
		return fmt.Errorf("bad lock type %d: %w", lk.Type, unix.EINVAL)
	}
	base, err := f.origin(lk.Whence)
	if err != nil {
		return err
	}
	if lk.Start > table.Infinity-base {
		return errOverflow
	}
	if cmd == unix.F_GETLK {
		return f.query(base+lk.Start, lk)
	}
	return f.set(context.Background(), table.Type(lk.Type), base+lk.Start, lk.Len, cmd == unix.F_SETLKW)
}

// origin returns the offset from which a struct flock counts.
func (f *File) origin(whence int16) (int64, error) {
	switch whence {
	case unix.SEEK_SET:
		return 0, nil
	case unix.SEEK_CUR:
		return f.file.Seek(0, unix.SEEK_CUR)
	case unix.SEEK_END:
		info, err := f.file.Stat()
		if err != nil {
			return 0, err
		}
		return info.Size(), nil
	}
	return 0, fmt.Errorf("whence %d is not SEEK_SET, SEEK_CUR or SEEK_END: %w", whence, unix.EINVAL)
}

var (
	errOverflow = fmt.Errorf("the range ends past the largest offset: %w", unix.EOVERFLOW)
	errNegative = fmt.Errorf("the range begins before the file does: %w", unix.EINVAL)
)

// rangeOf returns the bytes that a start and a length stand for in fcntl.
func rangeOf(start, length int64) (table.Range, error) {
	switch {
	case start < 0 || length < 0 && start+length < 0:
		return table.Range{}, errNegative
	case length == 0:
		return table.Range{Start: start, End: table.Infinity}, nil
	case length < 0:
		return table.Range{Start: start + length, End: start - 1}, nil
	case length-1 > table.Infinity-start:
		return table.Range{}, errOverflow
	}
	return table.Range{Start: start, End: start + (length - 1)}, nil
}

// permits fails, as fcntl does, if the File's access mode does not allow a lock of that type.
func (f *File) permits(typ table.Type) error {
	switch mode := f.flags & unix.O_ACCMODE; {
	case f.flags&unix.O_PATH != 0:
		return fmt.Errorf("an O_PATH descriptor cannot lock: %w", unix.EBADF)
	case typ == table.Write && mode == unix.O_RDONLY:
		return fmt.Errorf("a write lock needs a file open for writing: %w", unix.EBADF)
	case typ == table.Read && mode == unix.O_WRONLY:
		return fmt.Errorf("a read lock needs a file open for reading: %w", unix.EBADF)
	}
	return nil
}

// checkContext fails for a context that is nil or has ended.
func checkContext(ctx context.Context) error {
	if ctx == nil {
		return fmt.Errorf("the context is nil: %w", unix.EINVAL)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return nil
}

// set checks a request as fcntl would, and carries it out.
func (f *File) set(ctx context.Context, typ table.Type, start, length int64, wait bool) error {
	if f.isClosed() {
		return os.ErrClosed
	}
	at, err := rangeOf(start, length)
	if err != nil {
		return err
	}
	if err := f.permits(typ); err != nil {
		return err
	}
	if err := checkContext(ctx); err != nil {
		return err
	}
	m := f.joined.Load()
	if m == nil && typ == table.Unlock {
		return nil
	}
	if m == nil {
		if m, err = f.join(ctx, table.OpenFile); err != nil {
			return err
		}
	}
	if m.mayTakeFastPath() {
		done := m.self.TryFastPath(at, typ)
		if done {
			return nil
		}
	}
	r := table.Request{Range: at, Type: typ, Wait: wait, Fair: f.fair.Load(), Detect: !detectionOff.Load()}
	if typ != table.Unlock {
		if done, err := m.own().retryIfBusy(ctx, []table.Request{r}); done {
			return err
		}
	}
	return m.own().set(ctx, r)
}

func (f *File) query(start int64, lk *unix.Flock_t) error {
	blocker, err := f.blocker(context.Background(), table.Type(lk.Type), start, lk.Len)
	if blocker != nil {
		*lk = unix.Flock_t{Type: int16(blocker.Type), Start: blocker.Start, Len: blocker.Len(), Pid: int32(blocker.PID)}
	} else if err == nil {
		lk.Type = unix.F_UNLCK
	}
	return err
}

// blocker returns the lowest lock that would block a request, or nil.
func (f *File) blocker(ctx context.Context, typ table.Type, start, length int64) (*table.Lock, error) {
	at, err := rangeOf(start, length)
	if err != nil {
		return nil, err
	}
	m, err := f.join(ctx, table.FindFile)
	if err == table.ErrNoTable {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return m.own().query(ctx, table.Request{Range: at, Type: typ})
}
