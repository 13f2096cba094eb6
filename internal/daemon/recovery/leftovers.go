package recovery

import (
	"maps"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// leftovers are the open files that an earlier server had not yet told anyone of. A request that it
// had begun may have opened one, and its replay then needs that very descriptor.
type leftovers struct {
	mu    sync.Mutex // guards files
	files map[int]proc.Inode
}

// anyFD stands for every descriptor in a call of take.
const anyFD = -1

// take returns a leftover descriptor of a file, which must have the number want unless that is anyFD.
func (l *leftovers) take(file proc.Inode, want int) (fd int, found bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for fd, inode := range l.files {
		if inode == file && (want == anyFD || fd == want) {
			delete(l.files, fd)
			return fd, true
		}
	}
	return -1, false
}

func (l *leftovers) closeAll() {
	l.mu.Lock()
	files := l.files
	l.files = nil
	l.mu.Unlock()
	for fd := range files {
		_ = unix.Close(fd)
	}
}

// adoptDescriptors takes those of the inherited descriptors that no record names and that are still
// of use to this volume: the ones that had pinned a node, and the leftovers.
func (v *Volume) adoptDescriptors(root int) {
	inherited := v.bucket.Inherited()
	files := v.parts.Files
	rootMount := describe(root).Mnt_id
	v.leftovers.files = map[int]proc.Inode{}

	for _, fd := range slices.Sorted(maps.Keys(inherited)) {
		st := describe(fd)
		// Under a root daemon, each filesystem inside the source has a volume of its own.
		if files.Source.Privileged && st.Mnt_id != rootMount {
			continue
		}
		n := files.Nodes.ByInode(source.InodeOf(&st))
		flags, _ := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0) // it cannot fail on an open descriptor
		isPath := flags&unix.O_PATH != 0

		switch {
		case isPath && n != nil:
			inherited.Take(fd)
			pin := source.NewFD(fd)
			files.Nodes.Pin(n, pin)
			pin.Release()
		case !isPath && (source.IsRegular(&st) || source.IsDir(&st) && n != nil):
			// It may be a table's, or a mirror's that was on its way out. Nobody must wait for those locks.
			_ = unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
			_ = unix.Flock(fd, unix.LOCK_UN)
			inherited.Take(fd)
			v.leftovers.files[fd] = source.InodeOf(&st)
		}
	}
}

// describe asks a descriptor's filesystem nothing, since that may be the very mount that has no server.
// The result is zero if it fails.
func describe(fd int) (st unix.Statx_t) {
	_ = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE|unix.STATX_INO|unix.STATX_MNT_ID, &st)
	return st
}
