package main

import (
	"context"
	"os"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/rllock"
)

// A locker sets a one-byte lock, waiting if need be.
type locker func(typ int16, offset int64)

func openFD(path string) int {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CREAT|unix.O_CLOEXEC, 0o666)
	check(err)
	cleanup(func() { _ = unix.Close(fd) })
	return fd
}

func setLock(fd, cmd int, typ int16, offset int64) { setRange(fd, cmd, typ, offset, 1) }

func setRange(fd, cmd int, typ int16, offset, length int64) {
	err := error(unix.EINTR)
	for err == unix.EINTR {
		err = unix.FcntlFlock(uintptr(fd), cmd, &unix.Flock_t{Type: typ, Start: offset, Len: length})
	}
	check(err)
}

func byKernel(path string) locker {
	fd := openFD(path)
	return func(typ int16, offset int64) { setLock(fd, unix.F_SETLKW, typ, offset) }
}

// byOFD is another owner than byKernel, in the same process.
func byOFD(path string) locker {
	fd := openFD(path)
	return func(typ int16, offset int64) { setLock(fd, unix.F_OFD_SETLKW, typ, offset) }
}

func openLibrary(path string) *rllock.File {
	f, err := rllock.Open(path, os.O_RDWR|os.O_CREATE, 0o666)
	check(err)
	cleanup(func() { _ = f.Close() })
	return f
}

// acquireAndRelease returns the work of one Guard that meets nothing.
func acquireAndRelease(p place) func() {
	f := openLibrary(p.path())
	return func() {
		guard, err := f.Acquire(context.Background(), 1, 1)
		check(err)
		check(guard.Release())
	}
}

func byLibrary(path string) locker {
	f := openLibrary(path)
	return func(typ int16, offset int64) {
		check(f.Fcntl(unix.F_SETLKW, &unix.Flock_t{Type: typ, Start: offset, Len: 1}))
	}
}

var lockers = map[string]func(string) locker{"kernel": byKernel, "library": byLibrary}

// beside locks and unlocks a free byte while another owner holds so many
// ranges: the middle one each time, or with scattered, a random one.
func beside(name string, p place, open, openOther func(string) locker, ranges int64, scattered bool) contender {
	return contender{name, func() sample {
		path := p.path()
		lock := open(path)
		other := openOther(path)
		for i := range ranges {
			other(unix.F_WRLCK, 2*i)
		}
		offset := ranges | 1
		state := uint64(1)
		return timed(func() {
			if scattered {
				state = state*6364136223846793005 + 1442695040888963407
				offset = int64((state>>32)*uint64(ranges)>>32)*2 + 1
			}
			lock(unix.F_WRLCK, offset)
			lock(unix.F_UNLCK, offset)
		})
	}}
}

func libraryBeside(name string, p *places, ranges int64, scattered bool) contender {
	return beside(name, p.native, byLibrary, byLibrary, ranges, scattered)
}

func fcntlBeside(p place, ranges int64) contender {
	return beside(p.name, p, byKernel, byOFD, ranges, false)
}

// mountBeside has the library make the other owner's ranges, which is quicker.
func mountBeside(p place, ranges int64) contender {
	return beside(p.name, p, byKernel, byLibrary, ranges, false)
}

// sharedFlock takes and drops a shared flock while so many other opens hold one.
func sharedFlock(name string, p place, others int) contender {
	return contender{name, func() sample {
		path := p.path()
		for range others {
			check(unix.Flock(openFD(path), unix.LOCK_SH))
		}
		fd := openFD(path)
		return timed(func() {
			check(unix.Flock(fd, unix.LOCK_SH))
			check(unix.Flock(fd, unix.LOCK_UN))
		})
	}}
}
