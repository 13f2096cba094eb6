package mirror

import (
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/table"
)

// Kernel is the kernel's locks of one open file description: its OFD locks, or its flock.
type Kernel struct {
	FD    int
	Flock bool
	// WriteOnly says that FD cannot take read locks. It takes write locks in their place.
	WriteOnly bool
	Source    Source
}

var flockOperations = [...]int{table.Read: unix.LOCK_SH, table.Write: unix.LOCK_EX, table.Unlock: unix.LOCK_UN}

// Set takes, converts or releases a lock. It never waits. A conflict is table.ErrKernelConflict.
func (k Kernel) Set(typ table.Type, at table.Range) error {
	if typ == table.Read && k.WriteOnly && !k.Flock {
		typ = table.Write
	}
	for {
		if err := k.set(typ, at); err != unix.EINTR {
			return k.Source.interpret(err, typ != table.Unlock)
		}
	}
}

func (k Kernel) set(typ table.Type, at table.Range) error {
	switch {
	case k.Source.Mounted && k.Flock:
		return ioctl.Send(k.FD, ioctl.Backing, &ioctl.BackingRequest{Op: ioctl.SetFlock, Type: uint32(typ)})
	case k.Source.Mounted:
		return ioctl.Send(k.FD, ioctl.Backing, backingRequest(ioctl.SetRange, typ, at))
	case k.Flock:
		return unix.Flock(k.FD, flockOperations[typ]|unix.LOCK_NB)
	}
	return unix.FcntlFlock(uintptr(k.FD), unix.F_OFD_SETLK, flockOf(typ, at))
}

func backingRequest(op uint32, typ table.Type, at table.Range) *ioctl.BackingRequest {
	return &ioctl.BackingRequest{Op: op, Type: uint32(typ), Start: at.Start, End: at.End}
}

func flockOf(typ table.Type, at table.Range) *unix.Flock_t {
	return &unix.Flock_t{Type: int16(typ), Start: at.Start, Len: at.Len()}
}

// Close releases all the description's locks, and closes FD. A close alone would not release them
// while a child that is between fork and exec has the description too.
func (k Kernel) Close() {
	_ = k.Set(table.Unlock, table.Everything) // it fails only if FD has no locks
	_ = unix.Close(k.FD)
}

// Get returns the lowest lock of another description or process that conflicts with a request, or nil.
func (k Kernel) Get(typ table.Type, at table.Range) (lowest *table.Lock, err error) {
	// The kernel names any one, so the question is repeated for the bytes before each answer.
	for at.Start <= at.End {
		lock, err := k.getAny(typ, at)
		err = k.Source.interpret(err, true)
		if lock == nil {
			return lowest, err
		}
		lowest = lock
		at.End = lock.Start - 1
	}
	return lowest, nil
}

func (k Kernel) getAny(typ table.Type, at table.Range) (*table.Lock, error) {
	found := backingRequest(ioctl.GetRange, typ, at)
	var err error
	if k.Source.Mounted {
		err = ioctl.Send(k.FD, ioctl.Backing, found)
	} else {
		lock := flockOf(typ, at)
		err = unix.FcntlFlock(uintptr(k.FD), unix.F_OFD_GETLK, lock)
		*found = ioctl.BackingRequest{Type: uint32(lock.Type), Start: lock.Start, End: lock.Start + lock.Len - 1, PID: lock.Pid}
		if lock.Len == 0 {
			found.End = table.Infinity
		}
	}
	if err != nil || found.Type == unix.F_UNLCK {
		return nil, err
	}
	lock := &table.Lock{Range: table.Range{Start: found.Start, End: found.End}, Type: table.Type(found.Type)}
	lock.PID = max(int(found.PID), 0) // the kernel gives -1 for an OFD lock
	return lock, nil
}

// LowestBlocker answers a query. It chooses between the blocker that the table has, which may be
// nil, and the kernel's lowest. One in the kernel that overlaps the table's is likely its mirror,
// and the table knows more about that.
func (k Kernel) LowestBlocker(r table.Request, inTable *table.Lock) (*table.Lock, error) {
	inKernel, err := k.Get(r.Type, r.Range)
	if inKernel == nil || inTable != nil && inTable.Start <= inKernel.End {
		return inTable, err
	}
	return inKernel, err
}
