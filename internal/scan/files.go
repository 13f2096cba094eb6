package scan

import (
	"errors"
	"os"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// examined is what is found out only of the descriptors that matter.
type examined struct {
	isExamined bool
	isRegular  bool
	// isRemoved says that its name no longer leads to it.
	isRemoved bool
	mount     *mountinfo.Info // or nil
	// shown is its name for the reader.
	shown string
	// locksAreKnown is false if the descriptor may have locks that cannot be seen.
	locksAreKnown bool
	// owners counts the owners that the process has in the table of a file on an rlfs mount.
	owners int
	// hasOrphanedLock says that such a table has a lock whose taker has exited.
	hasOrphanedLock bool
}

func (d *descriptor) isOnRLFS() bool { return d.mount != nil && d.mount.FSType == mounts.Type }

// examine fills in a descriptor's other fields, and reports whether it is still that of a regular file.
func (l *look) examine(d *descriptor) bool {
	if d.isExamined {
		return d.isRegular
	}
	d.isExamined = true
	l.progress.Add(1)
	// Another user's FUSE mount tells even root nothing but its device (fuse_getattr in fs/fuse/dir.c).
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, d.path(), unix.AT_STATX_DONT_SYNC, 0, &st) != nil {
		return false
	}
	isDescribed := st.Mode != 0
	d.inode.Dev = unix.Mkdev(st.Dev_major, st.Dev_minor)
	if isDescribed {
		d.inode.Ino = st.Ino
	}
	d.isRegular = !isDescribed || st.Mode&unix.S_IFMT == unix.S_IFREG
	if !d.isRegular {
		return false
	}

	view := d.process.view()
	d.mount = view.mountOf(d)
	d.shown = view.shownPath(d.name, d.mount)
	if d.isMarked {
		d.checkMark(isDescribed && st.Nlink == 0)
	}
	switch {
	case d.isOnRLFS():
		l.tables.fillIn(d)
	case d.mount != nil:
		d.locksAreKnown = !isFUSE(d.mount) && d.mountID != 0
	default:
		d.locksAreKnown = st.Dev_major != 0 && d.mountID != 0
	}
	return true
}

// checkMark decides whether a file that /proc calls deleted has been removed. That is also said of a
// name that a network or FUSE filesystem has only dropped from its cache, and a name may itself end so.
func (d *descriptor) checkMark(hasNoLinks bool) {
	if hasNoLinks {
		d.isRemoved = true
		return
	}
	view := d.process.view()
	if literal, _ := view.lookUp(d.name + proc.DeletedMark); literal == d.inode {
		d.name += proc.DeletedMark
		return
	}
	now, err := view.lookUp(d.name)
	if err != nil && err != unix.ENOENT && d.isOnRLFS() {
		// A user's private mount keeps even root out, but its source does not.
		now, err = view.all.own.lookUp(d.shown)
	}
	d.isRemoved = err == unix.ENOENT || err == nil && now.Ino != d.inode.Ino
}

// open opens a descriptor's file for reading, unless that could stall or would break a lease. While the
// descriptor is open only it can have a write lease, which is the one kind that a reader breaks.
func (d *descriptor) open() (*os.File, error) {
	if d.isLeased {
		return nil, errors.New("it has a lease, which a read would break")
	}
	if d.mount != nil && mayStall(d.mount) && !d.process.view().answers(d.mount) {
		return nil, errCannotTell
	}
	return proc.OpenRegular(d.path(), d.inode.Ino)
}

// head returns the first bytes of a descriptor's file, or fewer if they cannot be read.
func (d *descriptor) head(size int) []byte {
	file, err := d.open()
	if err != nil {
		return nil
	}
	defer file.Close()
	data := make([]byte, size)
	size, _ = file.ReadAt(data, 0)
	return data[:size]
}

// A file is all the descriptors that one process has of one. /proc shows a classic lock only under the
// description that first took it (show_fd_locks in fs/locks.c), so they are looked at together.
type file []*descriptor

// fileOf returns the file of an examined descriptor, with that descriptor first.
func (l *look) fileOf(d *descriptor, sameName []*descriptor) file {
	f := file{d}
	for _, other := range sameName {
		if other != d && l.examine(other) && other.inode == d.inode {
			f = append(f, other)
		}
	}
	return f
}

func (f file) hasLock(wanted func(proc.Lock) bool) bool {
	return slices.ContainsFunc(f, func(d *descriptor) bool { return slices.ContainsFunc(d.locks, wanted) })
}

// holds reports whether the process has a lock on a range. A flock is on the whole file.
func (f file) holds(at table.Range) bool {
	return f.hasLock(func(l proc.Lock) bool { return l.Start <= at.Start && at.End <= l.End })
}

func (f file) isRemoved() bool { return len(f) > 0 && f[0].isRemoved }
