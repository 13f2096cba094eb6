// Package door is what the library, the commands and the daemon all need to know of mounts.
package door

import (
	"fmt"
	"unsafe"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/backing"
)

// Type is the filesystem type of a mount.
const Type = "fuse.rlfs"

// Card is a mount's answer to Ioctl. Programs built with any release talk to
// mounts of any other, so it never changes.
type Card struct {
	Magic    uint64
	Dev, Ino uint64 // of the backing file
	Family   uint64 // of the open file; see shm.Identity
	PID      uint32 // of the daemon
	Prefix   [68]byte
}

const (
	magic = 0x6472616373666c72 // "rlfscard"
	// Ioctl is _IOR('R', 0xb7, Card).
	Ioctl = uint32(2<<30 | unsafe.Sizeof(Card{})<<16 | 'R'<<8 | 0xb7)
	// GenerationIoctl is _IOR('R', 0xb8, uint32). It gives backing.File.Generation.
	GenerationIoctl = uint32(2<<30 | 4<<16 | 'R'<<8 | 0xb8)
)

// NewCard describes an open file.
func NewCard(file backing.File, family uint64) Card {
	card := Card{Magic: magic, Dev: file.Dev, Ino: file.Ino, Family: family, PID: uint32(unix.Getpid())}
	copy(card.Prefix[:], file.Prefix)
	return card
}

// Ask returns the card of a file on an rlfs mount, and nil for any other file.
func Ask(fd int) (*Card, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(fd, &fs); err != nil || fs.Type != unix.FUSE_SUPER_MAGIC {
		return nil, err
	}
	return askFUSE(fd)
}

func askFUSE(fd int) (*Card, error) {
	card := new(Card)
	for {
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), uintptr(Ioctl), uintptr(unsafe.Pointer(card)))
		switch {
		case errno == unix.EINTR:
		case errno == 0 && card.Magic == magic:
			return card, nil
		case errno == 0 || !isRlfs(fd):
			return nil, nil
		default:
			// To go on under the mount's own device number would make a second table.
			return nil, fmt.Errorf("ask the rlfs mount for the file's lock table: %w", errno)
		}
	}
}

// isRlfs answers yes when in doubt.
func isRlfs(fd int) bool {
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return true
	}
	mount, err := mountOf(st.Dev)
	return err != nil || mount != nil
}

// FileOf returns the file that a descriptor's locks are on, and its Family if
// it was opened through a mount. prefix is for a file that was not.
func FileOf(fd int, prefix string) (file backing.File, family uint64, err error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(fd, &fs); err != nil {
		return file, 0, err
	}
	if fs.Type == unix.FUSE_SUPER_MAGIC {
		if card, err := askFUSE(fd); err != nil {
			return file, 0, err
		} else if card != nil {
			generation, _ := unix.IoctlGetUint32(fd, uint(GenerationIoctl))
			return backing.File{Prefix: unix.ByteSliceToString(card.Prefix[:]), Dev: card.Dev, Ino: card.Ino, Generation: generation}, card.Family, nil
		}
	}
	var st unix.Stat_t
	err = unix.Fstat(fd, &st)
	file = backing.File{Prefix: prefix, Dev: st.Dev, Ino: st.Ino}
	if st.Mode&unix.S_IFMT == unix.S_IFREG {
		file.Generation = backing.Generation(fd, int64(fs.Type))
	}
	return file, 0, err
}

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
