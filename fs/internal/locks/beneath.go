package locks

import (
	"context"
	"errors"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/hosting"
	"github.com/rlfs/rlfs/internal/ledger"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/shm"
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
		m.Book.Delete(ledger.KindBeneath, d.handle.ID)
	}
	for i, k := range b.kernels {
		if k != nil {
			_, _ = k.Set(shm.Unlock, mirror.Everything), unix.Close(k.FD)
			b.kernels[i] = nil
		}
	}
}

// Card says which table a handle's file has, and who can join it.
func (m *Manager) Card(fh uint64) (door.Card, door.Terms, error) {
	h := m.Files.Handle(fh)
	if h == nil {
		return door.Card{}, door.Terms{}, unix.EBADF
	}
	place, err := m.placeOf(h.FD())
	card := door.Card{Magic: door.CardMagic, Dev: place.Dev, Ino: place.Ino, Family: m.families + fh, PID: uint32(m.PID)}
	copy(card.Prefix[:], place.Prefix)
	terms := door.OwnTerms()
	terms.Generation = place.Generation
	if place.Way == door.Through {
		terms.Format = 0 // the table is not all there is to these locks, so nobody may join it
	}
	return card, terms, err
}

// Beneath answers door.BeneathIoctl.
func (m *Manager) Beneath(fh uint64, message *door.Beneath) fuse.Status {
	d, err := m.describe(fh)
	if err != nil {
		return m.status(err, nil)
	}
	typ, at, mode := shm.Type(message.Type), shm.Range{Start: message.Start, End: message.End}, d.handle.Mode()
	switch {
	case message.Do > door.Refresh || message.Type > unix.F_UNLCK || at.Start < 0 || at.End < at.Start:
		return fuse.EINVAL
	case message.Do == door.SetRange && (typ == shm.Write && mode == unix.O_RDONLY || typ == shm.Read && mode == unix.O_WRONLY):
		return fuse.EBADF
	}
	_ = m.Settle(context.Background(), d.file.node)
	if message.Do == door.Get {
		message.Type = unix.F_UNLCK
	} else if message.Do != door.Refresh && typ != shm.Write {
		m.Files.WriteBack(d.handle, func() {})
	}
	if message.Do != door.Refresh && m.mirrors(d.file) {
		if err = m.actBeneath(d, message, typ, at); m.lacksLocks(err, d.file) {
			err = nil
		}
	}
	if errors.Is(err, hosting.ErrOutside) {
		return fuse.EAGAIN
	} else if err == nil && message.Do != door.Get && typ != shm.Unlock {
		m.Files.Doubt(d.handle)
		m.refresh(d, func() {})
	}
	return m.status(err, d.file)
}

func (m *Manager) actBeneath(d *description, message *door.Beneath, typ shm.Type, at shm.Range) error {
	b, kind := &d.beneath, 0
	if message.Do == door.SetFlock {
		kind = 1
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.kernels[kind] == nil {
		fd, err := m.Files.Reopen(d.handle, d.handle.Mode())
		if err != nil {
			return err
		}
		b.kernels[kind] = &mirror.Kernel{FD: fd, Flock: kind == 1, Mounted: d.file.place.Way == door.Joined}
		m.saveBeneath(d)
	}
	if message.Do != door.Get {
		return b.kernels[kind].Set(typ, at)
	}
	lock, err := b.kernels[kind].Get(typ, at)
	if lock != nil {
		*message = door.Beneath{Do: door.Get, Start: lock.Start, End: lock.End, Type: uint32(lock.Type), PID: int32(lock.PID)}
	}
	return err
}
