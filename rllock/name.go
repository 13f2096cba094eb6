package rllock

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// OpenLocked locks a name rather than a file. It opens path as [Open] does, and calls lock, which
// takes whatever locks or Guards it wants. If path then leads to another file or to none, it closes
// the File and starts again. If lock fails, OpenLocked closes the File and returns that error.
//
// Use it for a file that its holders remove or rename over, as with a lock file or an atomic
// update. With Open, a waiter would get the old file's lock and a newcomer the new file's. The
// holder's removal or rename has the effect of an unlock, and so has to be its last step.
//
// os.O_TRUNC takes effect once the lock is held.
func OpenLocked(path string, flag int, perm os.FileMode, lock func(*File) error) (*File, error) {
	if lock == nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: fmt.Errorf("the lock function is nil: %w", unix.EINVAL)}
	}
	if flag&unix.O_TMPFILE == unix.O_TMPFILE {
		return nil, &os.PathError{Op: "open", Path: path, Err: fmt.Errorf("a file from O_TMPFILE has no name to lock: %w", unix.EINVAL)}
	}
	for {
		f, err := Open(path, flag&^os.O_TRUNC, perm)
		if err != nil {
			return nil, err
		}
		named := false
		if err = lock(f); err == nil {
			named, err = f.hasItsName()
		}
		if named && flag&os.O_TRUNC != 0 {
			err = f.Truncate(0)
		}
		if named && err == nil {
			return f, nil
		}
		_ = f.Close() // nothing that the caller wants has been written
		if err != nil {
			return nil, err
		}
	}
}

// hasItsName reports whether the path by which f was opened still leads to its file.
func (f *File) hasItsName() (bool, error) {
	// A network filesystem has to ask its server. The name is not opened, since to close it again
	// would drop any classic lock that this process has on the file.
	const flags = unix.AT_STATX_FORCE_SYNC
	var held, named unix.Statx_t
	err := f.control(func(fd int) error { return statx(fd, "", flags|unix.AT_EMPTY_PATH, &held) })
	if err == nil {
		err = statx(unix.AT_FDCWD, f.name, flags, &named)
	}
	if err == unix.ENOENT || err == unix.ENOTDIR || err == unix.ESTALE {
		return false, nil
	}
	same := held.Ino == named.Ino && held.Dev_major == named.Dev_major && held.Dev_minor == named.Dev_minor
	return err == nil && same, f.pathError("stat", err)
}

func statx(dir int, path string, flags int, st *unix.Statx_t) (err error) {
	for err = unix.EINTR; err == unix.EINTR; {
		err = unix.Statx(dir, path, flags, unix.STATX_INO, st)
	}
	return err
}
