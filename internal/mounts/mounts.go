// Package mounts finds the rlfs mounts that this process can see, and tells whether each still
// answers. The library, the commands and the daemon all use it.
//
// Invariant: nothing here waits for a mount's daemon, unless its comment says so. A dead or stopped
// mount must not hang the command that is to mend it. The package has no mutex.
package mounts

import (
	"fmt"
	"path"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Type is the filesystem type of a mount.
const Type = "fuse.rlfs"

// PrivateOption is among the arguments of a daemon whose mount only protected commands see.
const PrivateOption = "x-rlfs.private"

// Mount is one rlfs mount.
type Mount struct {
	Source, Dir string
	Dev         uint64
	UID         int // of the user who mounted it
}

// List lists the rlfs mounts that this process can see, oldest first.
func List() ([]Mount, error) {
	infos, err := mountinfo.GetMounts(mountinfo.FSTypeFilter(Type))
	all := make([]Mount, len(infos))
	for i, info := range infos {
		all[i] = Mount{Source: info.Source, Dir: info.Mountpoint, Dev: DevOf(info)}
		_, owner, _ := strings.Cut(info.VFSOptions, "user_id=")
		_, _ = fmt.Sscanf(owner, "%d", &all[i].UID)
	}
	return all, err
}

// OfDevice returns the rlfs mount that has a device number, or nil if this process cannot see one.
func OfDevice(dev uint64) (*Mount, error) {
	all, err := List()
	for i := range all {
		if all[i].Dev == dev {
			return &all[i], nil
		}
	}
	return nil, err
}

// At returns the uppermost rlfs mount on a path without symbolic links, or nil.
func At(dir string) (*Mount, error) {
	all, err := List()
	top, _ := proc.InodeAt(dir)
	for i := range all {
		if all[i].Dir == dir && all[i].Dev == top.Dev {
			return &all[i], nil
		}
	}
	return nil, err
}

// Locate returns the mount with its present mount point, which a rename of a directory above it
// changes. It reports false if no path leads to the mount's root any more. It never asks the mount.
func (m Mount) Locate() (Mount, bool) {
	if top, _ := proc.InodeAt(m.Dir); top.Dev == m.Dev {
		return m, true
	}
	infos, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter(Type))
	for _, info := range infos {
		if DevOf(info) != m.Dev || info.Root != "/" {
			continue
		}
		if top, _ := proc.InodeAt(info.Mountpoint); top.Dev == m.Dev {
			m.Dir = info.Mountpoint
			return m, true
		}
	}
	return m, false
}

// IsOuterOf reports whether a later mount is that of a filesystem inside this one's source.
func (m Mount) IsOuterOf(later Mount) bool {
	dir, shown := m.PathOf(later.Source)
	return shown && dir == later.Dir && dir != m.Dir
}

// Statfs sends the mount a request. Unlike Probe, it waits for as long as the daemon takes.
func (m Mount) Statfs() error { return unix.Statfs(m.Dir, new(unix.Statfs_t)) }

// Dead reports whether the mount's daemon is gone. It waits as Statfs does.
func (m Mount) Dead() bool {
	err := m.Statfs()
	return err == unix.ENOTCONN || err == unix.ECONNABORTED
}

// Below returns what follows dir in a path: nothing, or a slash and more.
func Below(path, dir string) (rest string, ok bool) {
	rest, ok = strings.CutPrefix(path+"/", strings.TrimSuffix(dir, "/")+"/")
	return strings.TrimSuffix("/"+rest, "/"), ok
}

// PathOf returns where the mount shows a path of its source.
func (m Mount) PathOf(name string) (string, bool) {
	rest, ok := Below(name, m.Source)
	return path.Join(m.Dir, rest), ok
}

// DevOf returns the device number of an entry of the mount table.
func DevOf(m *mountinfo.Info) uint64 { return unix.Mkdev(uint32(m.Major), uint32(m.Minor)) }
