package mirror

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/table"
)

// ErrNoLocks says that a filesystem has no locks at all.
var ErrNoLocks = errors.New("its filesystem has no locks")

// Kernel is the kernel's locks of one open file description.
type Kernel struct {
	FD    int
	Flock bool
	// Mounted says that FD is on an rlfs mount whose table has the locks already. The mount then takes them on the file beneath it.
	Mounted bool
	// WriteOnly says that FD cannot take read locks. It takes write locks in their place.
	WriteOnly bool
}

var flockOperations = [...]int{table.Read: unix.LOCK_SH, table.Write: unix.LOCK_EX, table.Unlock: unix.LOCK_UN}

// Set never waits. A conflict is table.ErrKernelConflict.
func (k Kernel) Set(typ table.Type, at table.Range) (err error) {
	if typ == table.Read && k.WriteOnly && !k.Flock {
		typ = table.Write
	}
	for err = unix.EINTR; err == unix.EINTR; {
		switch {
		case k.Mounted && k.Flock:
			err = ioctl.Send(k.FD, ioctl.Backing, &ioctl.BackingRequest{Op: ioctl.SetFlock, Type: uint32(typ)})
		case k.Mounted:
			err = ioctl.Send(k.FD, ioctl.Backing, &ioctl.BackingRequest{Op: ioctl.SetRange, Type: uint32(typ), Start: at.Start, End: at.End})
		case k.Flock:
			err = unix.Flock(k.FD, flockOperations[typ]|unix.LOCK_NB)
		default:
			err = unix.FcntlFlock(uintptr(k.FD), unix.F_OFD_SETLK, &unix.Flock_t{Type: int16(typ), Start: at.Start, Len: at.Len()})
		}
	}
	return explain(err)
}

func explain(err error) error {
	switch err {
	case nil:
		return nil
	case unix.EAGAIN, unix.EACCES:
		return table.ErrKernelConflict
	case unix.ENOSYS, unix.EOPNOTSUPP, unix.ENOLCK:
		return fmt.Errorf("lock the file in the kernel: %w: %w", ErrNoLocks, unix.ENOLCK)
	}
	return fmt.Errorf("lock the file in the kernel: %w", err)
}

// Get returns the lowest lock of another description or process that conflicts with a request, or nil.
func (k Kernel) Get(typ table.Type, at table.Range) (lowest *table.Lock, err error) {
	// The kernel names any one.
	for at.Start <= at.End {
		lock, err := k.any(typ, at)
		if lock == nil {
			return lowest, explain(err)
		}
		lowest = lock
		at.End = lock.Start - 1
	}
	return lowest, nil
}

func (k Kernel) any(typ table.Type, at table.Range) (*table.Lock, error) {
	found := ioctl.BackingRequest{Op: ioctl.GetRange, Type: uint32(typ), Start: at.Start, End: at.End}
	var err error
	if k.Mounted {
		err = ioctl.Send(k.FD, ioctl.Backing, &found)
	} else {
		lock := unix.Flock_t{Type: int16(typ), Start: at.Start, Len: at.Len()}
		err = unix.FcntlFlock(uintptr(k.FD), unix.F_OFD_GETLK, &lock)
		found = ioctl.BackingRequest{Type: uint32(lock.Type), Start: lock.Start, End: lock.Start + lock.Len - 1, PID: lock.Pid}
		if lock.Len == 0 {
			found.End = table.Infinity
		}
	}
	if err != nil || found.Type == unix.F_UNLCK {
		return nil, err
	}
	return &table.Lock{Range: table.Range{Start: found.Start, End: found.End}, Type: table.Type(found.Type), Identity: table.Identity{PID: max(int(found.PID), 0)}}, nil
}

// Lowest chooses between a blocker in the table and one in the kernel, either of which may be nil.
// One in the kernel that overlaps the other is likely its mirror.
func Lowest(table, kernel *table.Lock) *table.Lock {
	if kernel == nil || table != nil && table.Start <= kernel.End {
		return table
	}
	return kernel
}
