// Package source has the system calls by which a daemon reaches the directory that it shows, and
// what is known of that directory's filesystem.
//
// Invariant: every call works from a descriptor and at most one name, and follows no symbolic link.
// That is what lets a mount cover its own source, and it keeps a swapped link from leading a root
// daemon elsewhere.
//
// The package has no mutex. All of it is safe for concurrent use.
package source

import (
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Source is the directory, or the single file, that a mount shows.
type Source struct {
	// Dev is the device of its root. Files of a btrfs subvolume inside it have another.
	Dev uint64
	// Type is its filesystem's, as statfs gives it.
	Type int64
	// Privileged says that the daemon is root, and so can act with other users' rights.
	Privileged bool

	procFD    int // of /proc/self/fd
	mountFD   int // for open_by_handle_at, or -1 if the daemon cannot use that
	flags     atomic.Uintptr
	fineTimes func() bool
}

// Open examines the source that a descriptor has. The descriptor stays the caller's.
func Open(root int) (*Source, error) {
	st, err := Stat(root)
	if err != nil {
		return nil, err
	}
	var statfs unix.Statfs_t
	_ = unix.Fstatfs(root, &statfs) // without a type, the source gets none of the shortcuts for local ones
	s := &Source{Dev: InodeOf(&st).Dev, Type: int64(statfs.Type), Privileged: os.Geteuid() == 0, mountFD: -1}
	s.fineTimes = sync.OnceValue(s.probeFineTimes)

	s.procFD, err = unix.Open("/proc/self/fd", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: "/proc/self/fd", Err: err}
	}
	if s.Privileged && IsDir(&st) && s.IsLocal(InodeOf(&st)) {
		s.mountFD, _ = s.Reopen(root, unix.O_RDONLY) // without it, files are found by name alone
	}
	return s, nil
}

// Close closes the descriptors that Open has opened.
func (s *Source) Close() {
	_ = unix.Close(s.procFD)
	_ = unix.Close(s.mountFD)
}

// localTypes are the filesystems that have nothing to do at a close, and copy nothing up.
var localTypes = []int64{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC}

// IsLocal reports whether a file is known to be on such a filesystem. A stat or an open is cheap
// there, and has no side effect.
func (s *Source) IsLocal(file proc.Inode) bool {
	return file.Dev == s.Dev && slices.Contains(localTypes, s.Type)
}

// IsNetwork reports whether the source is on a network filesystem, or on FUSE.
func (s *Source) IsNetwork() bool { return backing.Remote(s.Type) }

// InodeNumber returns the number that the mount shows for a file. The mount is one device, so a
// file of another device has that mixed into the high bits.
func (s *Source) InodeNumber(file proc.Inode) uint64 {
	if file.Dev == s.Dev {
		return file.Ino
	}
	const goldenRatio, lowBits = 0x9e3779b97f4a7c15, 1<<40 - 1
	return file.Ino ^ (file.Dev*goldenRatio)&^lowBits
}

// SetFlags takes the mount's generic options, such as unix.MS_SYNCHRONOUS.
func (s *Source) SetFlags(flags uintptr) { s.flags.Store(flags) }

// HasFlag reports whether the mount has any of some generic options.
func (s *Source) HasFlag(flags uintptr) bool { return s.flags.Load()&flags != 0 }

// SyncIfRequired puts a file or directory on the disk, if the mount has any of the flags.
// fd may be an O_PATH descriptor.
func (s *Source) SyncIfRequired(fd int, flags uintptr) error {
	if !s.HasFlag(flags) {
		return nil
	}
	st, err := Stat(fd)
	if err != nil {
		return err
	}
	if !IsDir(&st) && !IsRegular(&st) {
		return nil // to open a device or a FIFO would have effects of its own
	}
	open, err := s.ReopenAsOwner(fd, unix.O_RDONLY)
	if err != nil {
		unix.Sync() // it is a user's own file that the user may not read
		return nil
	}
	defer unix.Close(open)
	return unix.Fsync(open)
}

// HasFineTimes reports whether a local file gets a new ctime at any change after its ctime has
// been read. Those are the multigrain timestamps of Linux 6.13.
func (s *Source) HasFineTimes() bool { return s.fineTimes() }

func (s *Source) probeFineTimes() bool {
	if !proc.LinuxAtLeast(6, 13) {
		return false
	}
	if s.Type != unix.EXT4_SUPER_MAGIC {
		return true
	}
	// ext2 and ext3 have the same magic number, and coarse times.
	ext4, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("ext4"))
	return slices.ContainsFunc(ext4, func(m *mountinfo.Info) bool { return mounts.DevOf(m) == s.Dev })
}
