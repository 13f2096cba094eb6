package locks

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/table"
)

// A process that has joined the mount's table, the library or a mount on top, takes
// its locks there itself. This file gives it the rest of what the mount's own programs get.

// beneath has a description's own kernel locks on the backing file: for ranges, and for flock.
type beneath struct {
	mu      sync.Mutex
	kernels [2]*mirror.Kernel
}

func (m *Manager) closeBeneath(d *description) {
	b := &d.beneath
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.kernels != [2]*mirror.Kernel{} {
		m.Book.Delete(statelog.KindBackingLocks, d.handle.ID)
	}
	for i, k := range b.kernels {
		if k != nil {
			_ = k.Set(table.Unlock, mirror.Everything)
			_ = unix.Close(k.FD)
			b.kernels[i] = nil
		}
	}
}

// Card says which table a handle's file has, and who can join it.
func (m *Manager) Card(fh uint64) (ioctl.TableID, ioctl.TableAccess, error) {
	h := m.Files.Handle(fh)
	if h == nil {
		return ioctl.TableID{}, ioctl.TableAccess{}, unix.EBADF
	}
	place, err := m.placeOf(h.FD())
	card := ioctl.TableID{Magic: ioctl.TableIDMagic, Dev: place.Dev, Ino: place.Ino, DescriptionID: m.families + fh, PID: uint32(m.PID)}
	copy(card.Prefix[:], place.Prefix)
	terms := locate.OwnTableAccess()
	terms.Generation = place.Generation
	if place.Route == locate.ThroughMount {
		terms.Format = 0 // the table is not all there is to these locks, so nobody may join it
	}
	return card, terms, err
}

// Beneath answers ioctl.Backing.
func (m *Manager) Beneath(fh uint64, message *ioctl.BackingRequest) fuse.Status {
	d, err := m.describe(fh)
	if err != nil {
		return m.status(err, nil)
	}
	typ := table.Type(message.Type)
	at := table.Range{Start: message.Start, End: message.End}
	mode := d.handle.Mode()
	switch {
	case message.Op > ioctl.WaitRange || message.Type > unix.F_UNLCK || at.Start < 0 || at.End < at.Start:
		return fuse.EINVAL
	case message.Op == ioctl.WaitRange && typ != table.Write:
		return fuse.EINVAL
	case (message.Op == ioctl.SetRange || message.Op == ioctl.WaitRange) && (typ == table.Write && mode == unix.O_RDONLY || typ == table.Read && mode == unix.O_WRONLY):
		return fuse.EBADF
	}
	_ = m.Settle(context.Background(), d.file.node)
	if message.Op == ioctl.SetFlock {
		at = mirror.Everything
	}
	switch {
	case message.Op == ioctl.WaitRange:
		return m.waitBeneath(d, at)
	case message.Op == ioctl.WriteBack && d.handle.PassesThrough():
		return fuse.ENOTSUP
	case message.Op == ioctl.WriteBack:
		m.writeBack(d, at, func() {})
		return fuse.OK
	case message.Op == ioctl.GetRange:
		message.Type = unix.F_UNLCK
	case message.Op != ioctl.Refresh && typ != table.Write:
		m.writeBack(d, at, func() {})
	}
	if message.Op != ioctl.Refresh && m.mirrors(d.file) {
		if err = m.actBeneath(d, message, typ, at); m.lacksLocks(err, d.file) {
			err = nil
		}
	}
	if errors.Is(err, table.ErrKernelConflict) {
		return fuse.EAGAIN
	}
	if err == nil && message.Op != ioctl.GetRange && typ != table.Unlock {
		m.noteKind(d, at)
		m.refresh(d, false, func() {})
	}
	return m.status(err, d.file)
}

// kernelLocked returns the description's own kernel locks of one kind.
func (m *Manager) kernelLocked(d *description, flock bool) (*mirror.Kernel, error) {
	kind := 0
	if flock {
		kind = 1
	}
	b := &d.beneath
	if b.kernels[kind] == nil {
		fd, err := m.Files.Reopen(d.handle, d.handle.Mode())
		if err != nil {
			return nil, err
		}
		b.kernels[kind] = &mirror.Kernel{FD: fd, Flock: flock, Mounted: d.file.place.Route == locate.MountTable}
		m.saveBeneath(d)
	}
	return b.kernels[kind], nil
}

func (m *Manager) actBeneath(d *description, message *ioctl.BackingRequest, typ table.Type, at table.Range) error {
	d.beneath.mu.Lock()
	defer d.beneath.mu.Unlock()
	kernel, err := m.kernelLocked(d, message.Op == ioctl.SetFlock)
	if err != nil {
		return err
	}
	if message.Op != ioctl.GetRange {
		return kernel.Set(typ, at)
	}
	lock, err := kernel.Get(typ, at)
	if lock != nil {
		*message = ioctl.BackingRequest{Op: ioctl.GetRange, Start: lock.Start, End: lock.End, Type: uint32(lock.Type), PID: int32(lock.PID)}
	}
	return err
}

// waitBeneath answers ioctl.WaitRange. An ioctl cannot be interrupted and keeps its place among the
// mount's requests, so each wait is short and only a few run at once. EBUSY tells the caller to poll.
func (m *Manager) waitBeneath(d *description, at table.Range) fuse.Status {
	const patience, most = 100 * time.Millisecond, 16
	defer m.waitsBeneath.Add(-1)
	if m.waitsBeneath.Add(1) > most || !d.file.canQueue() {
		return fuse.EBUSY
	}
	d.beneath.mu.Lock()
	kernel, err := m.kernelLocked(d, false)
	d.beneath.mu.Unlock()
	if err != nil {
		return fuse.EBUSY
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	switch err := kernel.Wait(ctx, table.Write, at); err {
	case nil:
		return fuse.OK
	case context.DeadlineExceeded:
		return fuse.EAGAIN
	}
	return fuse.EBUSY
}
