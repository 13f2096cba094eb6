package dirmarker

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/shortage"
	"github.com/rlfs/rlfs/internal/table/live"
)

// The kernel searches a directory's locks in a list. So past maxExact files in one directory, a
// process marks them all with one lock.
const maxExact = 128

// A directory is an open description of one, with the markers of one zone.
type directory struct {
	directoryID
	fd int

	// The mutex of directories guards these, once the directory is shared.
	files   map[uint64]int // how many markers each offset stands for
	covered bool           // the whole zone is locked, until the directory is closed
	shared  bool           // another process has the description too, and relies on its markers
}

type directoryID struct {
	inode proc.Inode
	zone  zone
}

// directories has those in which this process has markers.
var directories = struct {
	sync.Mutex
	open map[directoryID]*directory
}{open: map[directoryID]*directory{}}

// openDirectory opens the directory in which other processes would find the file too.
func openDirectory(file *backing.File, z zone) (*directory, error) {
	path := file.Path()
	fd, err := unix.Open(filepath.Dir(path), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, markingError(err)
	}
	var dir unix.Stat_t
	var entry unix.Statx_t
	err = errors.Join(unix.Fstat(fd, &dir), unix.Statx(fd, filepath.Base(path), unix.AT_SYMLINK_NOFOLLOW, unix.STATX_INO, &entry))
	isFile := entry.Ino == file.Ino && unix.Mkdev(entry.Dev_major, entry.Dev_minor) == file.Dev
	if err != nil || !isFile || entry.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0 {
		_ = unix.Close(fd)
		return nil, markingError(err)
	}
	return newDirectory(directoryID{proc.Inode{Dev: dir.Dev, Ino: dir.Ino}, z}, fd), nil
}

func newDirectory(id directoryID, fd int) *directory {
	return &directory{directoryID: id, fd: fd, files: map[uint64]int{}}
}

// markingError returns the error for a failure to mark. A passing shortage must not count as
// errUnmarkable, since the file's other users can mark it, and would not find this one.
func markingError(err error) error {
	if shortage.Is(err) {
		return fmt.Errorf("mark the file as in use: %w: %w", err, unix.ENOLCK)
	}
	return errUnmarkable
}

// addToDirectory sets a file's marker, on the description that this process has for its directory.
func addToDirectory(file *backing.File, z zone) (*directory, error) {
	d, err := openDirectory(file, z)
	if err != nil {
		return nil, err
	}
	directories.Lock()
	defer directories.Unlock()
	if known := directories.open[d.directoryID]; known != nil {
		_ = unix.Close(d.fd)
		d = known
	}
	directories.open[d.directoryID] = d
	if err := d.add(file.Ino); err != nil {
		d.closeIfUnusedLocked()
		return nil, err
	}
	return d, nil
}

func (d *directory) add(ino uint64) (err error) {
	offset := d.zone.offsetOf(ino)
	switch {
	case d.covered:
	case len(d.files) < maxExact:
		err = live.Set(d.fd, unix.F_RDLCK, offset, 1)
	default:
		err = live.Set(d.fd, unix.F_RDLCK, d.zone.offsetOf(wholeTree)+1, zoneSize-1)
		d.covered = err == nil
	}
	if err != nil {
		return markingError(err)
	}
	d.files[offset]++
	return nil
}

// remove undoes addToDirectory.
func (d *directory) remove(ino uint64) {
	directories.Lock()
	defer directories.Unlock()
	offset := d.zone.offsetOf(ino)
	d.files[offset]--
	if d.files[offset] > 0 {
		return
	}
	delete(d.files, offset)
	if !d.covered && !d.shared {
		_ = live.Set(d.fd, unix.F_UNLCK, offset, 1) // a marker that stays only refuses too much
	}
	d.closeIfUnusedLocked()
}

func (d *directory) closeIfUnusedLocked() {
	if len(d.files) == 0 {
		delete(directories.open, d.directoryID)
		_ = unix.Close(d.fd)
	}
}

// reopen returns a new description of the directory. If this process has given up the right to open
// it, the result is a copy of its own descriptor, from which no marker is removed any more.
func (d *directory) reopen() (fd int, err error) {
	fd, err = unix.Openat(d.fd, ".", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err == nil || shortage.Is(err) {
		return fd, err
	}
	directories.Lock()
	defer directories.Unlock()
	d.shared = true
	return unix.FcntlInt(uintptr(d.fd), unix.F_DUPFD_CLOEXEC, 0)
}

// checkOthers looks for the markers of a file's users that have another /dev/shm.
func (d *directory) checkOthers(file *backing.File) error {
	beside := search(d.fd, d.zone, file.Ino, wholeTree)
	return moreSevere(beside, searchAbove(filepath.Dir(file.Path()), d.zone))
}

// Keeps reports whether this process's markers need a descriptor.
func Keeps(fd int) bool {
	directories.Lock()
	defer directories.Unlock()
	for _, d := range directories.open {
		if d.fd == fd {
			return true
		}
	}
	return false
}
