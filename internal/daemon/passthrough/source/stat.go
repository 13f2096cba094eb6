package source

import (
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// StatAt describes a name in a directory. flags are those of statx(2).
func StatAt(dir int, name string, flags int) (st unix.Statx_t, err error) {
	flags |= unix.AT_SYMLINK_NOFOLLOW | unix.AT_NO_AUTOMOUNT
	err = RetryAsOwner(dir, func() error {
		return unix.Statx(dir, name, flags, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &st)
	})
	return st, err
}

// Stat describes the file that a descriptor has.
func Stat(fd int) (unix.Statx_t, error) { return StatAt(fd, "", unix.AT_EMPTY_PATH) }

// InodeOf returns a file's device and inode number.
func InodeOf(st *unix.Statx_t) proc.Inode {
	return proc.Inode{Dev: unix.Mkdev(st.Dev_major, st.Dev_minor), Ino: st.Ino}
}

// Nanos returns a timestamp in nanoseconds.
func Nanos(t unix.StatxTimestamp) int64 { return t.Sec*1e9 + int64(t.Nsec) }

// IsDir reports whether a file is a directory.
func IsDir(st *unix.Statx_t) bool { return st.Mode&unix.S_IFMT == unix.S_IFDIR }

// IsRegular reports whether a file is a regular one.
func IsRegular(st *unix.Statx_t) bool { return st.Mode&unix.S_IFMT == unix.S_IFREG }

// IsAppendOnly reports whether a file has the attribute of chattr +a.
func IsAppendOnly(st *unix.Statx_t) bool { return st.Attributes&unix.STATX_ATTR_APPEND != 0 }

// RetryAsOwner runs a call that the daemon makes for itself, on a file or in a directory. If the
// source refuses root, as NFS does by default, it tries again as the owner of that file. While the
// thread has another user's rights, a refusal stands.
func RetryAsOwner(fd int, call func() error) error {
	err := call()
	if err != unix.EACCES || unix.Geteuid() != 0 || creds.IsSwitched() {
		return err
	}
	var st unix.Stat_t
	if statErr := unix.Fstat(fd, &st); statErr != nil {
		return err
	}
	if !creds.IsMapped(st.Uid, st.Gid) {
		return err
	}
	owner := &creds.Rights{UID: st.Uid, GID: st.Gid}
	return owner.Do(call)
}
