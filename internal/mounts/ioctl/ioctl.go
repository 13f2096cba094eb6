// Package ioctl has the messages by which a process asks an rlfs mount things, through a file on it.
//
// Invariant: programs built with any release talk to mounts of any other, so none of these messages
// ever changes. A mount answers one that it does not know with ENOTTY. The package has no state.
package ioctl

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// TableID says which table an open file has.
type TableID struct {
	Magic         uint64
	Dev, Ino      uint64 // of the backing file
	DescriptionID uint64 // of the open file; see table.Identity
	PID           uint32 // of the daemon
	Prefix        [68]byte
}

// TableIDMagic is "rlfscard".
const TableIDMagic = 0x6472616373666c72

// TableAccess says who can join that table.
type TableAccess struct {
	Shm        uint64 // names the daemon's /dev/shm; see locate.OwnTableAccess
	UID        uint32 // the daemon's
	Group      int32  // the group that shares its tables, or -1
	Generation uint32 // see backing.File
	Format     uint32 // of its tables
}

// BackingRequest asks a mount to act on its backing file for one open file, without the table.
type BackingRequest struct {
	Start, End int64
	Op         uint32
	Type       uint32 // as for fcntl
	PID        int32  // in the answer to GetRange
	_          uint32
}

// What a BackingRequest can ask for. After a lock and for Refresh, the mount refreshes its caches of the file.
const (
	SetRange = 0
	SetFlock = 1
	GetRange = 2
	Refresh  = 3
	// WriteBack sends the mount's mapped pages to the backing file. It fails if the mount has no pages of its own.
	WriteBack = 4
	// WaitRange is SetRange for a write lock, but stays in the kernel's queue for a moment before it fails with EAGAIN.
	WaitRange = 5
)

// Control asks a daemon to change a mount's generic options, and to bring back its inner mounts.
type Control struct {
	Flags   uint64 // as for mount(2)
	Remount uint32 // 0 leaves the options as they are
	_       uint32
}

const reads, writes = 2 << 30, 1 << 30

// The ioctls, which are _IOR, _IOWR or _IOW of 'R'.
const (
	GetTableID     = uint32(reads | unsafe.Sizeof(TableID{})<<16 | 'R'<<8 | 0xb7)
	GetTableAccess = uint32(reads | unsafe.Sizeof(TableAccess{})<<16 | 'R'<<8 | 0xb8)
	Backing        = uint32(reads | writes | unsafe.Sizeof(BackingRequest{})<<16 | 'R'<<8 | 0xb9)
	SendControl    = uint32(writes | unsafe.Sizeof(Control{})<<16 | 'R'<<8 | 0xba)
)

// Send makes an ioctl.
func Send[Message TableID | TableAccess | BackingRequest | Control](fd int, ioctl uint32, message *Message) error {
	for {
		switch _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), uintptr(ioctl), uintptr(unsafe.Pointer(message))); errno {
		case 0:
			return nil
		case unix.EINTR:
		default:
			return errno
		}
	}
}
