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

// Place is where the locks of an open file belong.
type Place struct {
	backing.File
	Way
	// Family is that of the open file, if it was opened through a mount.
	Family uint64
	// Filesystem is the type of the one that the descriptor is on.
	Filesystem int64
}

// Way is how a process reaches a file's locks.
type Way uint8

// The ways.
const (
	Plain   Way = 0 // the file is not on a mount
	Joined  Way = 1 // it is, and this process can join the mount's table
	Through Way = 2 // it is, and this process has to lock through the mount
)

// PlaceOf looks at a descriptor, which must stay open while Path and Writers are used. prefix is for a file that is not on a mount.
func PlaceOf(fd int, prefix string) (p Place, err error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(fd, &fs); err != nil {
		return p, err
	}
	p.Filesystem = int64(fs.Type)
	p.Path = func() string { path, _ := os.Readlink(proc.FD(fd)); return path }
	p.Writers = func() backing.Writers { return backing.WritersOf(fd) }
	if fs.Type == unix.FUSE_SUPER_MAGIC {
		if card, err := askFUSE(fd); err != nil || card != nil {
			p.onMount(fd, card)
			return p, err
		}
	}
	var st unix.Stat_t
	err = unix.Fstat(fd, &st)
	p.Prefix, p.Dev, p.Ino = prefix, st.Dev, st.Ino
	if st.Mode&unix.S_IFMT == unix.S_IFREG {
		p.Generation = backing.Generation(fd, p.Filesystem)
	}
	return p, err
}

func (p *Place) onMount(fd int, card *ioctl.Card) {
	if card == nil {
		return
	}
	p.Prefix, p.Dev, p.Ino, p.Family, p.Way = unix.ByteSliceToString(card.Prefix[:]), card.Dev, card.Ino, card.Family, Through
	var theirs ioctl.Terms
	if ours := OwnTerms(); ioctl.Send(fd, ioctl.TermsIoctl, &theirs) == nil && theirs.Shm == ours.Shm && theirs.Format == ours.Format &&
		theirs.Group == ours.Group && (theirs.UID == ours.UID || ours.Group >= 0) {
		p.Way, p.Generation, p.Private = Joined, theirs.Generation, theirs.UID == 0
	}
}

// OwnTerms returns those of this process's tables.
func OwnTerms() ioctl.Terms {
	dir, _ := proc.InodeAt("/dev/shm")
	group, format := table.TermsOf()
	return ioctl.Terms{Shm: dir.Dev, UID: uint32(os.Geteuid()), Group: int32(group), Format: format}
}

// Ask returns the card of a file on an rlfs mount, and nil for any other file.
func Ask(fd int) (*ioctl.Card, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(fd, &fs); err != nil || fs.Type != unix.FUSE_SUPER_MAGIC {
		return nil, err
	}
	return askFUSE(fd)
}

func askFUSE(fd int) (*ioctl.Card, error) {
	card := new(ioctl.Card)
	switch err := ioctl.Send(fd, ioctl.CardIoctl, card); {
	case err == nil && card.Magic == ioctl.CardMagic:
		return card, nil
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
