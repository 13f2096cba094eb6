// Package door is what the library, the commands and the daemon all need to know of mounts.
package door

import (
	"path"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Type is the filesystem type of a mount.
const Type = "fuse.rlfs"

// Mount is one rlfs mount.
type Mount struct {
	Source, Dir string
	Dev         uint64
}

// Mounts lists the rlfs mounts that this process can see, oldest first.
func Mounts() ([]Mount, error) {
	infos, err := mountinfo.GetMounts(mountinfo.FSTypeFilter(Type))
	mounts := make([]Mount, len(infos))
	for i, info := range infos {
		mounts[i] = Mount{info.Source, info.Mountpoint, unix.Mkdev(uint32(info.Major), uint32(info.Minor))}
	}
	return mounts, err
}

func mountOf(dev uint64) (*Mount, error) {
	mounts, err := Mounts()
	for i := range mounts {
		if mounts[i].Dev == dev {
			return &mounts[i], nil
		}
	}
	return nil, err
}

// Dead reports whether the mount's daemon is gone.
func (m Mount) Dead() bool {
	var fs unix.Statfs_t
	err := unix.Statfs(m.Dir, &fs)
	return err == unix.ENOTCONN || err == unix.ECONNABORTED
}

// Below returns what follows dir in a path: nothing, or a slash and more.
func Below(path, dir string) (rest string, ok bool) {
	rest, ok = strings.CutPrefix(path+"/", strings.TrimSuffix(dir, "/")+"/")
	return strings.TrimSuffix("/"+rest, "/"), ok
}

// Shows returns where the mount shows a path of its source.
func (m Mount) Shows(name string) (string, bool) {
	rest, ok := Below(name, m.Source)
	return path.Join(m.Dir, rest), ok
}
