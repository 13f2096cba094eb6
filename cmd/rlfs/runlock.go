package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/table/othershm"
	"github.com/rlfs/rlfs/rllock"
)

// A runLock is what 'rlfs run' holds.
type runLock struct {
	*runFlags
	path          string
	start, length int64
	patience      time.Duration // or negative, for no limit

	file *rllock.File
	// fds are further descriptors, whose locks last for as long as any copy of them is open.
	fds []int
}

// takeUnlessSignalled takes the lock. Its error is what rlfs is to exit with.
func (l *runLock) takeUnlessSignalled(signals <-chan os.Signal) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	taken := make(chan error, 1)
	go func() { taken <- l.take(ctx) }()
	select {
	case s := <-signals:
		cancel()
		_ = <-taken //nolint:staticcheck // only its end matters, which frees the table
		return exitError{status: exitSignalBase + int(s.(unix.Signal))}
	case err := <-taken:
		return l.explain(err)
	}
}

func (l *runLock) take(ctx context.Context) error {
	if l.patience > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, l.patience)
		defer cancel()
	}
	if l.read {
		return l.openOrCreate(ctx, os.O_RDONLY)
	}
	err := l.openOrCreate(ctx, os.O_RDWR)
	if l.flock && openFailed(err, unix.EACCES, unix.EPERM, unix.EROFS, unix.ETXTBSY) && !proc.Missing(l.path) {
		return l.openOrCreate(ctx, os.O_RDONLY)
	}
	return err
}

// openFailed reports whether an error is from opening the file, with one of those causes.
func openFailed(err error, causes ...error) bool {
	failure, ok := errors.AsType[*os.PathError](err)
	return ok && failure.Op == "open" && slices.Contains(causes, failure.Err)
}

// openOrCreate opens the file with an access mode, and locks it.
func (l *runLock) openOrCreate(ctx context.Context, mode int) error {
	open := func(flags int) (err error) {
		l.file, err = rllock.OpenLocked(l.path, mode|flags|unix.O_NOCTTY|unix.O_NONBLOCK, 0o666, func(file *rllock.File) error {
			return l.lock(ctx, file, mode)
		})
		return err
	}
	// In a sticky directory, fs.protected_regular refuses O_CREAT on another user's file.
	err := open(0)
	if openFailed(err, unix.ENOENT) {
		err = open(os.O_CREATE)
		if openFailed(err, unix.EACCES) && !proc.Missing(l.path) { // another user has just made it
			err = open(0)
		}
	}
	return err
}

// lock takes the locks on one open of the file. The flock comes first, so that a job which waits
// for flock(1) holds no range meanwhile.
func (l *runLock) lock(ctx context.Context, file *rllock.File, mode int) error {
	l.closeFDs() // they are those of a file that has lost the name
	if info, _ := file.Stat(); info != nil && info.IsDir() {
		return &os.PathError{Op: "open", Path: l.path, Err: unix.EISDIR}
	}
	if l.flock {
		if err := l.takeFlock(ctx, file); err != nil {
			return err
		}
	}
	if l.flock && mode == os.O_RDONLY && !mayUseTable(l.path) {
		return l.takeKernelRange(ctx, file)
	}
	return l.takeRange(ctx, file, mode == os.O_RDONLY)
}

// mayUseTable reports whether this user may share a file's table with the file's writers.
func mayUseTable(path string) bool {
	group, _ := table.Sharing()
	return group >= 0 || unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK, unix.AT_EACCESS) == nil
}

func (l *runLock) takeRange(ctx context.Context, file *rllock.File, shared bool) error {
	file.SetFair(l.fair)
	if l.mirror {
		if err := file.Mirror(); err != nil {
			return err
		}
	}
	lock := file.Lock
	request := unix.Flock_t{Type: unix.F_WRLCK, Start: l.start, Len: l.length}
	if shared {
		lock = file.RLock
		request.Type = unix.F_RDLCK
	}
	if l.patience == 0 {
		return file.Fcntl(unix.F_SETLK, &request) // unlike TryLock, it names the holder
	}
	return lock(ctx, l.start, l.length)
}

func (l *runLock) takeFlock(ctx context.Context, file *rllock.File) error {
	// A wait that is given up spoils its descriptor, so it gets a copy.
	fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return &os.PathError{Op: "flock", Path: l.path, Err: err}
	}
	l.fds = append(l.fds, fd)
	typ := table.Write
	if l.read {
		typ = table.Read
	}
	return l.takeInKernel(ctx, mirror.Kernel{FD: fd, Flock: true}, typ, table.Everything)
}

// takeKernelRange takes a read lock in the kernel alone. A table that a mere reader had made would
// be refused by the file's writers.
func (l *runLock) takeKernelRange(ctx context.Context, file *rllock.File) error {
	fd := int(file.Fd())
	if location, err := locate.Of(fd, ""); err == nil && location.Route == locate.NoMount {
		markers, err := othershm.SetWithoutTable(ctx, location.File)
		if err != nil {
			return &os.PathError{Op: "lock", Path: l.path, Err: err}
		}
		l.fds = append(l.fds, markers...)
	}
	at := table.Range{Start: l.start, End: table.Infinity}
	if l.length > 0 {
		at.End = l.start + (l.length - 1)
	}
	return l.takeInKernel(ctx, mirror.Kernel{FD: fd}, table.Read, at)
}

func (l *runLock) takeInKernel(ctx context.Context, kernel mirror.Kernel, typ table.Type, at table.Range) error {
	err := kernel.Set(typ, at)
	if err == table.ErrKernelConflict && l.patience != 0 {
		err = kernel.Wait(ctx, typ, at)
	}
	if err == nil {
		return nil
	}
	if err == table.ErrKernelConflict && kernel.Flock {
		err = errFlockHeld
	}
	return &os.PathError{Op: "lock", Path: l.path, Err: err}
}

// explain turns the error of take into what the user sees, and the exit status.
func (l *runLock) explain(err error) error {
	ended, _ := errors.AsType[*rllock.WaitError](err)
	refusal, _ := errors.AsType[*os.PathError](err)
	switch {
	case ended != nil && ended.Holder != nil:
		return l.conflict(fmt.Errorf("%s: still locked after %v: %v", l.path, l.patience, ended.Holder))
	case errors.Is(err, context.DeadlineExceeded):
		return l.conflict(fmt.Errorf("%s: still locked after %v: see 'rlfs locks'", l.path, l.patience))
	case refusal != nil && refusal.Op != "open" && (errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EDEADLK) || refusal.Err == errFlockHeld):
		return l.conflict(fmt.Errorf("%s: %w", l.path, refusal.Err))
	}
	return pointToFlock(err)
}

var errFlockHeld = errors.New("another program holds its flock")

func (l *runLock) conflict(err error) error {
	if l.conflictStatus == 0 {
		err = nil
	}
	return exitError{l.conflictStatus, err}
}

// letCommandInherit makes the further locks last as long as the command does, like the file's.
func (l *runLock) letCommandInherit() {
	for _, fd := range l.fds {
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFD, 0) // it cannot fail on an open descriptor
	}
}

// release gives up this process's part in the locks. The flock goes last, so that whoever gets it
// finds the range free.
func (l *runLock) release() {
	_ = l.file.Close()
	l.closeFDs()
}

func (l *runLock) closeFDs() {
	for _, fd := range slices.Backward(l.fds) {
		_ = unix.Close(fd)
	}
	l.fds = nil
}

func pointToFlock(err error) error {
	switch {
	case errors.Is(err, unix.EISDIR):
		return fmt.Errorf("%w: a directory has no ranges: lock it with flock(1)", err)
	case errors.Is(err, unix.ETXTBSY):
		return fmt.Errorf("%w: a write lock opens its file for writing, and such a file cannot be run: lock another file, or use flock(1)", err)
	}
	return err
}
