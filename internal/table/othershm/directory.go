package othershm

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/live"
)

// The kernel searches a directory's locks in a list. So past maxOnDirectory files in one directory,
// a process marks them all with one lock.
const maxOnDirectory = 128

// markDirectory marks the file on its directory, if it can.
func (m *Marker) markDirectory() error {
	if m.file.Path == nil {
		return nil
	}
	d, err := openDirectory(&m.file.File, m.zone)
	if err != nil {
		return errorIfShortage(err)
	}
	descriptions.Lock()
	defer descriptions.Unlock()
	if known := descriptions.open[d.descriptionID]; known != nil {
		_ = unix.Close(d.fd)
		d = known
	}
	return errorIfShortage(m.addEntryLocked(d, m.zone.offsetOf(m.file.Ino)))
}

// openDirectory opens the directory in which other processes would find the file too. It fails if
// the file has been removed, or is mounted by itself.
func openDirectory(file *backing.File, z zone) (*description, error) {
	path := file.Path()
	fd, err := unix.Open(filepath.Dir(path), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	var dir unix.Stat_t
	var entry unix.Statx_t
	err = errors.Join(unix.Fstat(fd, &dir), unix.Statx(fd, filepath.Base(path), unix.AT_SYMLINK_NOFOLLOW, unix.STATX_INO, &entry))
	isFile := entry.Ino == file.Ino && unix.Mkdev(entry.Dev_major, entry.Dev_minor) == file.Dev
	if err == nil && (!isFile || entry.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0) {
		err = unix.ENOENT
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return newDescription(descriptionID{place: onDirectory, zone: z, directory: proc.Inode{Dev: dir.Dev, Ino: dir.Ino}}, fd), nil
}

// SetForMount marks all the files below a mount's source, of which root is any descriptor. It
// returns the descriptor that keeps the marker, or nil if the source cannot be marked.
func SetForMount(root int, mirrored bool) *os.File {
	fd, err := unix.Open(proc.FDPath(root), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	if err := live.Set(fd, unix.F_RDLCK, zoneOf(ownShm(), mirrored).offsetOf(wholeTree), 1); err != nil {
		_ = unix.Close(fd)
		return nil
	}
	return os.NewFile(uintptr(fd), "directory marker")
}

// searchDirectory looks for the file's marker on its directory, and for that of a mount there and above.
func (m *Marker) searchDirectory() error {
	d := m.descriptionOn(onDirectory)
	if d == nil {
		return nil
	}
	beside := searchForInodes(d.fd, m.zone, m.file.Ino, wholeTree)
	return moreSevere(beside, searchAbove(filepath.Dir(m.file.Path()), m.zone))
}

// searchForInodes looks on a directory for markers of those inodes from another /dev/shm than that of zone own.
func searchForInodes(dir int, own zone, inodes ...uint64) (err error) {
	shms, _ := otherShms(dir, own) // what is hidden here is found on the machine's inode
	for _, ino := range inodes {
		err = moreSevere(err, verdict(own, shms, func(z zone) bool { return live.Held(dir, z.offsetOf(ino), 1) }))
	}
	return err
}

// searchAbove looks for the marker of a mount on each directory above one, up to the root of that
// one's own mount.
func searchAbove(dir string, own zone) (err error) {
	for ; dir != "/" && !isMountRoot(dir); dir = filepath.Dir(dir) {
		fd, failure := unix.Open(filepath.Dir(dir), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		if failure != nil {
			err = moreSevere(err, errorIfShortage(failure))
			continue
		}
		err = moreSevere(err, searchForInodes(fd, own, wholeTree))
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
