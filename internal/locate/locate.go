// Package locate says which lock table an open file has, and how this process can reach it.
//
// A table belongs to the backing file. So for a file on an rlfs mount, the mount has to be asked.
//
// Invariant: a file on a mount never gets a table under the mount's own device number, which would be
// a second one for the same file. In doubt, the answer is an error. The package has no state.
package locate

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A Location is where the locks of an open file belong.
type Location struct {
	backing.File
	Route
	// DescriptionID is that of the open file, if it was opened through a mount.
	DescriptionID uint64
	// Filesystem is the type of the one that the descriptor is on.
	Filesystem int64
}

// A Route is how a process reaches a file's locks. Routes are stored in the state log, so their
// values never change.
type Route uint8

// The routes.
const (
	NoMount      Route = 0 // the file is not on a mount
	MountTable   Route = 1 // it is, and this process can join the mount's table
	ThroughMount Route = 2 // it is, and this process has to lock through the mount
)

// Of looks at a descriptor, which must stay open while Path and Writers are used. prefix is for a file that is not on a mount.
func Of(fd int, prefix string) (p Location, err error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(fd, &fs); err != nil {
		return p, err
	}
	p.Filesystem = int64(fs.Type)
	p.Path = func() string { path, _ := os.Readlink(proc.FDPath(fd)); return path }
	p.Writers = func() backing.Writers { return backing.WritersOf(fd) }
	if fs.Type == unix.FUSE_SUPER_MAGIC {
		if id, err := askFUSE(fd); err != nil || id != nil {
			p.onMount(fd, id)
			return p, err
		}
	}
	var st unix.Stat_t
	err = unix.Fstat(fd, &st)
	p.Prefix = prefix
	p.Dev = st.Dev
	p.Ino = st.Ino
	if st.Mode&unix.S_IFMT == unix.S_IFREG {
		p.Generation = backing.Generation(fd, p.Filesystem)
	}
	return p, err
}

// onMount fills in the location of a file on a mount. id is nil if the mount could not be asked.
func (p *Location) onMount(fd int, id *ioctl.TableID) {
	if id == nil {
		return
	}
	p.Prefix = unix.ByteSliceToString(id.Prefix[:])
	p.Dev = id.Dev
	p.Ino = id.Ino
	p.DescriptionID = id.DescriptionID
	p.Route = ThroughMount

	var theirs ioctl.TableAccess
	if err := ioctl.Send(fd, ioctl.GetTableAccess, &theirs); err != nil {
		return // a mount of release 0.1.0 does not know the question
	}
	ours := OwnTableAccess()
	sameTables := theirs.Shm == ours.Shm && theirs.Format == ours.Format
	mayWrite := theirs.Group == ours.Group && (theirs.UID == ours.UID || ours.Group >= 0)
	if sameTables && mayWrite {
		p.Route = MountTable
		p.Generation = theirs.Generation
		p.Private = theirs.UID == 0
	}
}

// OwnTableAccess says who can join the tables that this process makes.
func OwnTableAccess() ioctl.TableAccess {
	dir, _ := proc.InodeAt("/dev/shm")
	// The device alone would not do, since a container's /dev/shm may be a directory inside the host's.
	// Releases before 0.5.0 use just the device. The root of a tmpfs has inode number 1, so for the
	// usual /dev/shm the result is still that, and old and new programs go on sharing tables.
	shm := dir.Dev ^ (dir.Ino-1)<<32
	group, format := table.Sharing()
	return ioctl.TableAccess{Shm: shm, UID: uint32(os.Geteuid()), Group: int32(group), Format: format}
}

// TableIDOf returns which table a file on an rlfs mount has, and nil for any other file.
func TableIDOf(fd int) (*ioctl.TableID, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(fd, &fs); err != nil || fs.Type != unix.FUSE_SUPER_MAGIC {
		return nil, err
	}
	return askFUSE(fd)
}

// askFUSE is TableIDOf for a file that is known to be on some FUSE filesystem.
func askFUSE(fd int) (*ioctl.TableID, error) {
	id := new(ioctl.TableID)
	switch err := ioctl.Send(fd, ioctl.GetTableID, id); {
	case err == nil && id.Magic == ioctl.TableIDMagic:
		return id, nil
	case err == nil || !isRlfs(fd):
		return nil, nil
	default:
		// To go on under the mount's own device number would make a second table.
		return nil, fmt.Errorf("ask the rlfs mount for the file's lock table: %w", err)
	}
}

// isRlfs reports whether a descriptor is on an rlfs mount. In doubt it answers yes.
func isRlfs(fd int) bool {
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return true
	}
	mount, err := mounts.OfDevice(st.Dev)
	return err != nil || mount != nil
}
