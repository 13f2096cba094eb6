package live

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// MountID names a mounted filesystem for as long as anything on it is open.
type MountID struct {
	Dev uint32
	// Birth tells it from a later one with that device number, or is 0 if unknown.
	Birth uint32
}

// The kernel lists each FUSE filesystem here until its last open file is
// closed, whatever has become of its daemon and its mount points.
const devices = "/sys/class/bdi"

func birthOf(dev uint32) (uint32, error) {
	var st unix.Stat_t
	err := unix.Lstat(fmt.Sprintf("%s/%d:%d", devices, unix.Major(uint64(dev)), unix.Minor(uint64(dev))), &st)
	return uint32(st.Ino), err
}

// MountIDOf names the filesystem that has the device number now.
func MountIDOf(dev uint64) MountID {
	birth, _ := birthOf(uint32(dev))
	return MountID{uint32(dev), birth}
}

// Gone reports whether it is certain that nobody has a file of the mount open any more.
func (m MountID) Gone() bool {
	var fs unix.Statfs_t
	if m.Birth == 0 || unix.Statfs(devices, &fs) != nil || fs.Type != unix.SYSFS_MAGIC {
		return false
	}
	birth, err := birthOf(m.Dev)
	return err == unix.ENOENT || err == nil && birth != m.Birth
}
