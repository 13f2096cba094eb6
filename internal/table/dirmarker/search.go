package dirmarker

import (
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/shortage"
	"github.com/rlfs/rlfs/internal/table/live"
)

// moreSevere combines the results of two searches. Any error outweighs none. ErrOthersMirror is the
// mildest, since the caller can go on by mirroring too.
func moreSevere(a, b error) error {
	if a == nil || a == ErrOthersMirror && b != nil {
		return b
	}
	return a
}

// search looks on a directory for markers of those inodes from another /dev/shm than that of zone own.
func search(dir int, own zone, inodes ...uint64) (err error) {
	// The kernel names one lock in a range at a time, so the search goes on at both sides of each
	// /dev/shm that it finds. Usually there is none.
	shm := shmAt(uint64(own))
	for todo := [][2]uint64{{0, shm}, {shm + 1, shmCount}}; len(todo) > 0; todo = todo[1:] {
		from := todo[0][0]
		to := todo[0][1]
		if from == to {
			continue
		}
		start, length := live.Probe(dir, uint64(zoneOf(from, false)), (to-from)*shmSize)
		if length == 0 {
			continue
		}
		other := shmAt(start)
		if other < from || other >= to || length > shmSize {
			return errUnmarkable // it is another program's lock, which hides the markers
		}
		for _, ino := range inodes {
			if live.Held(dir, zoneOf(other, false).offsetOf(ino), 1) {
				return errOthersDoNotMirror
			}
			if !own.mirrored() && live.Held(dir, zoneOf(other, true).offsetOf(ino), 1) {
				err = ErrOthersMirror
			}
		}
		todo = append(todo, [2]uint64{from, other}, [2]uint64{other + 1, to})
	}
	return err
}

// searchAbove looks for the marker of a mount on each directory above one, up to the root of that
// one's own mount.
func searchAbove(dir string, own zone) (err error) {
	for ; dir != "/" && !isMountRoot(dir); dir = filepath.Dir(dir) {
		fd, failure := unix.Open(filepath.Dir(dir), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		if shortage.Is(failure) {
			return markingError(failure)
		}
		if failure != nil {
			continue
		}
		if found := search(fd, own, wholeTree); found != errUnmarkable {
			err = moreSevere(err, found)
		}
		_ = unix.Close(fd)
	}
	return err
}

// isMountRoot answers yes in doubt.
func isMountRoot(path string) bool {
	var st unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, 0, &st)
	return err != nil || st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}

// searchEverywhere looks in /proc/locks for a marker of the file, on any directory, of a process that
// has another /dev/shm than own and does not mirror. That takes milliseconds, and so is only for a file whose
// users may not share its directory.
func searchEverywhere(file *backing.File, own uint64) error {
	all, _ := proc.AllLocks() // without it there is nothing more to learn
	for _, l := range all {
		// A lock on all the files of some directory says nothing about this one.
		if !IsMarker(l) || l.File.Dev != file.Dev || l.End-l.Start >= zoneSize/2 {
			continue
		}
		shm := shmAt(uint64(l.Start))
		offset := int64(zoneOf(shm, false).offsetOf(file.Ino))
		if shm != own && l.Start <= offset && offset <= l.End {
			return errOthersDoNotMirror
		}
	}
	return nil
}
