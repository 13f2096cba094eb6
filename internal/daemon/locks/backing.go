package locks

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/handover"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/cache"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/table"
)

// The library, or a mount on top of this one, may join this mount's table and take its locks there
// itself. It then still needs what the mount's own programs get: kernel locks on the backing file, and
// fresh caches. It asks for those by the ioctls that this file answers.

// TableOf says which table a handle's file has, and who can join it.
func (m *Manager) TableOf(fh uint64) (ioctl.TableID, ioctl.TableAccess, error) {
	h := m.config.Files.Handles.Get(fh)
	if h == nil {
		return ioctl.TableID{}, ioctl.TableAccess{}, unix.EBADF
	}
	location, err := m.locationOf(h.FD())
	id := ioctl.TableID{
		Magic: ioctl.TableIDMagic, Dev: location.Dev, Ino: location.Ino,
		DescriptionID: m.config.DescriptionBase + fh, PID: uint32(m.config.PID),
	}
	copy(id.Prefix[:], location.Prefix)

	access := locate.OwnTableAccess()
	access.Generation = location.Generation
	if location.Route == locate.ThroughMount {
		access.Format = 0 // the table is not all there is to these locks, so nobody may join it
	}
	return id, access, err
}

// backingLocks are one description's own kernel locks on the backing file. They are apart from the
// mount's fileMirror, since their user decides what they are.
type backingLocks struct {
	mu            sync.Mutex // guards what follows
	registrations [2]handles.Registration
	kernels       [2]*mirror.Kernel // by lockSpace; nil until the first use
}

// ServeBacking answers ioctl.Backing. The answer to a query replaces the request.
func (m *Manager) ServeBacking(fh uint64, request *ioctl.BackingRequest) unix.Errno {
	d, err := m.descriptionFor(fh)
	if err != nil {
		return m.errnoOf(err, nil)
	}
	if status := checkBackingRequest(request, d.handle.Mode()); status != 0 {
		return status
	}
	_ = m.WaitForReleases(context.Background(), d.file.node) // only the context could make it fail

	lock := table.Request{Range: table.Range{Start: request.Start, End: request.End}, Type: table.Type(request.Type)}
	switch request.Op {
	case ioctl.SetRange:
		// The caller has marked the file as mirrored. If the mount does not mirror, that is untrue, and
		// the mount's own marker corrects it.
		if lock.Type != table.Unlock {
			if err := d.file.announceToContainers(context.Background()); err != nil {
				return m.errnoOf(err, d.file)
			}
		}
		return d.setOnBacking(rangeSpace, lock)
	case ioctl.SetFlock:
		lock.Range = table.Everything
		return d.setOnBacking(flockSpace, lock)
	case ioctl.GetRange:
		return d.queryBacking(lock, request)
	case ioctl.WaitRange:
		return d.waitOnBacking(lock.Range)
	case ioctl.WriteBack:
		if d.handle.PassesThrough() {
			return unix.ENOTSUP // so that the caller need not ask again
		}
		d.file.handover.BeforeUnlock(d.handle, lock.Range, table.Unlock, cache.NoYield)
	case ioctl.Refresh:
		d.refreshAfterBackingLock(lock)
	}
	return 0
}

// checkBackingRequest refuses what fcntl would refuse on a descriptor with that access mode.
func checkBackingRequest(request *ioctl.BackingRequest, mode int) unix.Errno {
	typ := table.Type(request.Type)
	switch {
	case request.Op > ioctl.WaitRange, request.Type > unix.F_UNLCK, request.Start < 0, request.End < request.Start:
		return unix.EINVAL
	case request.Op == ioctl.WaitRange && typ != table.Write:
		return unix.EINVAL
	case request.Op != ioctl.SetRange && request.Op != ioctl.WaitRange:
		return 0
	case typ == table.Write && mode == unix.O_RDONLY, typ == table.Read && mode == unix.O_WRONLY:
		return unix.EBADF
	}
	return 0
}

// setOnBacking takes or releases a kernel lock, with the write-back before and the refresh after.
func (d *description) setOnBacking(space lockSpace, lock table.Request) unix.Errno {
	if lock.Type != table.Write {
		d.file.handover.BeforeUnlock(d.handle, lock.Range, lock.Type, cache.NoYield)
	}
	if d.file.isMirrored() {
		err := d.withBackingLocks(space, func(k mirror.Kernel) error { return k.Set(lock.Type, lock.Range) })
		if err == table.ErrKernelConflict {
			return unix.EAGAIN // it is not the mount's own refusal, and so is not counted
		}
		if err != nil {
			return d.file.m.errnoOf(err, d.file)
		}
	}
	d.refreshAfterBackingLock(lock)
	return 0
}

func (d *description) refreshAfterBackingLock(lock table.Request) {
	if lock.Type != table.Unlock {
		d.file.handover.AfterGrant(d.handle, handover.Grant{Request: lock, InKernel: d.file.isMirrored()}, cache.NoYield)
	}
}

func (d *description) queryBacking(query table.Request, answer *ioctl.BackingRequest) unix.Errno {
	answer.Type = unix.F_UNLCK
	if !d.file.isMirrored() {
		return 0
	}
	err := d.withBackingLocks(rangeSpace, func(k mirror.Kernel) error {
		l, err := k.Get(query.Type, query.Range)
		if l != nil {
			*answer = ioctl.BackingRequest{Op: ioctl.GetRange, Start: l.Start, End: l.End, Type: uint32(l.Type), PID: int32(l.PID)}
		}
		return err
	})
	return d.file.m.errnoOf(err, d.file)
}

// waitOnBacking answers ioctl.WaitRange. An ioctl cannot be interrupted, and keeps its place among the
// mount's requests. So each wait is short, and only a few run at once. EBUSY tells the caller to poll.
func (d *description) waitOnBacking(at table.Range) unix.Errno {
	const maxWait, maxWaits = 100 * time.Millisecond, 16
	waits := d.file.m.backingWaits.Add(1)
	defer d.file.m.backingWaits.Add(-1)
	if waits > maxWaits {
		return unix.EBUSY
	}
	// The wait itself runs without the mutex, so that the caller's other threads can unlock.
	d.backing.mu.Lock()
	kernel, err := d.backingKernelLocked(rangeSpace)
	d.backing.mu.Unlock()
	if err != nil {
		return unix.EBUSY
	}

	ctx, cancel := context.WithTimeout(context.Background(), maxWait)
	defer cancel()
	switch kernel.Wait(ctx, table.Write, at) {
	case nil:
		return 0
	case context.DeadlineExceeded:
		return unix.EAGAIN
	}
	return unix.EBUSY
}

func (d *description) withBackingLocks(space lockSpace, work func(mirror.Kernel) error) error {
	d.backing.mu.Lock()
	defer d.backing.mu.Unlock()
	kernel, err := d.backingKernelLocked(space)
	if err != nil {
		return err
	}
	return work(kernel)
}

// backingKernelLocked returns a description's kernel locks in one space, and opens them at their first use.
func (d *description) backingKernelLocked(space lockSpace) (mirror.Kernel, error) {
	if d.backing.kernels[space] == nil {
		fd, err := d.handle.Reopen(d.handle.Mode())
		if err != nil {
			return mirror.Kernel{}, err
		}
		d.setBackingFDLocked(space, fd)
		d.recordBackingLocksLocked()
	}
	return *d.backing.kernels[space], d.registerBackingLocked(space)
}

// registerBackingLocked makes a description's kernel locks in one space outlast the daemon, if they do not yet.
func (d *description) registerBackingLocked(space lockSpace) (err error) {
	if d.backing.registrations[space] == 0 {
		d.backing.registrations[space], err = d.file.m.config.Files.Handles.Register(d.backing.kernels[space].FD)
	}
	return err
}

func (d *description) setBackingFDLocked(space lockSpace, fd int) {
	d.backing.kernels[space] = &mirror.Kernel{FD: fd, Flock: space == flockSpace, Source: d.file.source}
}

// closeBackingLocks ends them, at the description's release.
func (d *description) closeBackingLocks() {
	d.backing.mu.Lock()
	defer d.backing.mu.Unlock()
	if d.backing.kernels == [2]*mirror.Kernel{} {
		return
	}
	d.file.m.config.Recorder.BackingLocksClosed(d.handle.ID)
	for space, kernel := range d.backing.kernels {
		if kernel != nil {
			d.file.m.config.Files.Handles.Unregister(d.backing.registrations[space])
			d.backing.registrations[space] = 0
			kernel.Close()
			d.backing.kernels[space] = nil
		}
	}
}
