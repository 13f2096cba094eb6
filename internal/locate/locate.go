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

// Location is where the locks of an open file belong.
type Location struct {
	backing.File
	Route
	// DescriptionID is that of the open file, if it was opened through a mount.
	DescriptionID uint64
	// Filesystem is the type of the one that the descriptor is on.
	Filesystem int64
}

// Route is how a process reaches a file's locks.
type Route uint8

// The ways.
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
	if ours := OwnTableAccess(); ioctl.Send(fd, ioctl.GetTableAccess, &theirs) == nil && theirs.Shm == ours.Shm && theirs.Format == ours.Format &&
		theirs.Group == ours.Group && (theirs.UID == ours.UID || ours.Group >= 0) {
		p.Route = MountTable
		p.Generation = theirs.Generation
		p.Private = theirs.UID == 0
	}
}

// OwnTableAccess returns those of this process's tables.
func OwnTableAccess() ioctl.TableAccess {
	dir, _ := proc.InodeAt("/dev/shm")
	group, format := table.Sharing()
	return ioctl.TableAccess{Shm: dir.Dev, UID: uint32(os.Geteuid()), Group: int32(group), Format: format}
}

// TableIDOf returns the card of a file on an rlfs mount, and nil for any other file.
func TableIDOf(fd int) (*ioctl.TableID, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(fd, &fs); err != nil || fs.Type != unix.FUSE_SUPER_MAGIC {
		return nil, err
	}
	return askFUSE(fd)
}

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

// isRlfs answers yes when in doubt.
func isRlfs(fd int) bool {
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return true
	}
	mount, err := mounts.OfDevice(st.Dev)
	return err != nil || mount != nil
}
