// Package backing identifies the file that a lock table is for, and who may write it.
//
// A device and an inode number are not enough, since a filesystem gives a removed file's number to
// the next new file. The inode's generation tells the two apart. The package has no state.
package backing

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// File is a file that the caller has open, so its inode number cannot pass to another.
type File struct {
	Prefix   string
	Dev, Ino uint64
	// Generation tells the file from earlier ones with its inode number, or is 0 if unknown.
	Generation uint32
	// Path returns the name for listings. It may be nil.
	Path func() string
	// Writers says who may write the file, and so may be trusted with its table. It may be nil.
	Writers func() Writers
	// Private keeps a table that this process makes from those writers.
	Private bool
}

// Remote reports whether a filesystem of that type may be changed by other hosts.
func Remote(filesystem int64) bool {
	const lustre, gfs2 = 0x0bd00bd0, 0x01161970
	return slices.Contains([]int64{
		unix.NFS_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.SMB_SUPER_MAGIC, unix.FUSE_SUPER_MAGIC,
		unix.V9FS_MAGIC, unix.AFS_SUPER_MAGIC, unix.AFS_FS_MAGIC, unix.OCFS2_SUPER_MAGIC, lustre, gfs2,
	}, filesystem)
}

// GetVersion is FS_IOC_GETVERSION.
const GetVersion = unix.FS_IOC_GETFLAGS&^0xffff | 'v'<<8 | 1

// Generation returns that of an open regular file on a filesystem of that type,
// or 0. It asks only filesystems that are known to keep it for a file's whole
// life: one that changed would give the file a second table.
func Generation(fd int, filesystem int64) uint32 {
	switch filesystem {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC:
		if generation, err := unix.IoctlGetInt(fd, GetVersion); err == nil {
			return uint32(generation)
		}
	}
	return 0
}

// ErrDeleted is why a file whose table has lost its name can get no other.
var ErrDeleted = errors.New("deleted while in use: it works again once its present users have closed the file")
