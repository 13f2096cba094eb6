package rllock

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A description is an open file description, which copies of a File share.
// The kernel's locks belong to it, so they are the union of those Files' locks.
type description struct {
	lockOwner uint64      // of its mirrored owners in the table
	copied    atomic.Bool // another File has it, here or in another process
	forked    atomic.Bool // one in another process may
	watched   atomic.Bool // watchCoOwners runs
	borrowed  bool        // by FromFile: unknown others have it
	mu        sync.Mutex  // held while its kernel locks change
}

func newDescription() *description { return &description{lockOwner: rand.Uint64() | 1} }

// Mirror makes each of f's locks a kernel lock too, so that f and programs that
// use fcntl on the plain file exclude each other. That costs a system call for each
// request. Call it before f's first lock or query. Dup, Dup2, Fork and Exec pass the setting on.
//
// A File from [FromFile] opens its file again for this, and no longer shares its offset.
func (f *File) Mirror() error {
	open.Lock()
	defer open.Unlock()
	switch {
	case f.isClosed():
		return f.pathError("mirror", os.ErrClosed)
	case f.joined.Load() != nil && !f.mirrored.Load():
		return f.pathError("mirror", fmt.Errorf("the File has been used for locking already: %w", unix.EINVAL))
	case f.description.borrowed:
		if err := f.control(f.reopen); err != nil {
			return f.pathError("mirror", err)
		}
	}
	f.mirrored.Store(true)
	f.watchCoOwners()
	return nil
}

// reopen gives f a description of its own. Whoever else had it could release f's kernel locks.
func (f *File) reopen(fd int) error {
	own, err := unix.Open(proc.FDPath(fd), f.flags&^(unix.O_TMPFILE|unix.O_NOFOLLOW)|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(own)
	if offset, err := unix.Seek(fd, 0, unix.SEEK_CUR); err == nil {
		_, _ = unix.Seek(own, offset, unix.SEEK_SET)
	}
	if err = unix.Dup3(own, fd, unix.O_CLOEXEC); err == nil {
		f.description = newDescription()
	}
	return err
}

// A mirroring is a File's part in its description's kernel locks.
type mirroring struct {
	*membership
	file *File
}

func (m mirroring) Held(at table.Range) ([]table.Lock, error) {
	return m.table.HeldByCoOwners(at, m.file.description.lockOwner, nil)
}

func (mirroring) Count() int { return 0 }

// inTurn runs work alone among all that share the description.
func (m mirroring) inTurn(work func() error) error {
	d := m.file.description
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.forked.Load() {
		done, err := m.table.LockDescription(d.lockOwner)
		if err != nil {
			return err
		}
		defer done()
	}
	return work()
}

// with runs work on the description's kernel locks, in turn.
func (m mirroring) with(work func(*mirror.Union) error) error {
	return m.inTurn(func() error {
		return m.file.control(func(fd int) error {
			return work(&mirror.Union{Kernel: mirror.Kernel{FD: fd, Mounted: m.location.Route == locate.MountTable}})
		})
	})
}

func (m mirroring) set(ctx context.Context, r table.Request) error {
	if r.Type == table.Unlock {
		return m.release(r.Range, func() error { return m.owner.Lock(ctx, r) })
	}
	admit := func(grant func() error) error {
		return m.with(func(u *mirror.Union) error {
			err := u.Grant(m, r, grant)
			if errors.Is(err, mirror.ErrNoLocks) && m.location.Filesystem != unix.NFS_SUPER_MAGIC {
				return grant() // there is no kernel lock to exclude
			}
			return err
		})
	}
	terms := table.LockOptions{BeforeGrant: admit}
	if r.Wait {
		terms.WaitInKernel = func(ctx context.Context) (func(), error) { return m.queue(ctx, r) }
	}
	return recheck.Lock(ctx, func() error { return m.owner.LockWith(ctx, r, terms) })
}

// queue is for table.LockOptions. A write lock is waited for on the File's own description, which it can only
// strengthen. A read lock could downgrade what another goroutine gains there meanwhile, and so gets its own.
func (m mirroring) queue(ctx context.Context, r table.Request) (leave func(), err error) {
	kernel := mirror.Kernel{Mounted: m.location.Route == locate.MountTable}
	if !kernel.Mounted && backing.Remote(m.location.Filesystem) || kernel.Mounted && r.Type == table.Read {
		return nil, mirror.ErrCannotWait
	}
	err = m.file.control(func(fd int) (err error) {
		if r.Type == table.Read {
			kernel.FD, err = unix.Open(proc.FDPath(fd), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
		} else {
			kernel.FD, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0) // the File may be closed meanwhile
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	leave = func() {
		defer unix.Close(kernel.FD)
		if r.Type == table.Read {
			_ = kernel.Set(table.Unlock, r.Range) // a child between fork and exec would keep it
			return
		}
		_ = m.inTurn(func() error {
			(&mirror.Union{Kernel: kernel}).Trim(m, r.Range)
			return nil
		})
	}
	return leave, kernel.Wait(ctx, r.Type, r.Range)
}

// coOwnerCheck is how often watchCoOwners looks.
const coOwnerCheck = 250 * time.Millisecond

// watchCoOwners starts to look after a description that other processes have too. The kernel locks of one that dies
// would stay for as long as this process has the description, and no event tells of every such death.
func (f *File) watchCoOwners() {
	if f.mirrored.Load() && f.description.forked.Load() && !f.description.watched.Swap(true) {
		go f.description.trimUntilClosed()
	}
}

func (d *description) trimUntilClosed() {
	for {
		time.Sleep(coOwnerCheck)
		f := d.anyMirroredFile()
		if f == nil {
			return
		}
		if m, err := f.join(context.Background(), table.OpenFile); err == nil && m.viaMount == nil {
			mirroring{m, f}.trim()
		}
	}
}

// anyMirroredFile returns an open File of the description. If there is none, the watch has ended.
func (d *description) anyMirroredFile() *File {
	open.Lock()
	defer open.Unlock()
	for _, f := range open.files {
		if f.description == d && f.mirrored.Load() {
			return f
		}
	}
	d.watched.Store(false)
	return nil
}

// trim gives up the description's kernel locks that no living owner holds.
func (m mirroring) trim() {
	// If this fails, the File has been closed or the next round tries again.
	_ = m.with(func(u *mirror.Union) error {
		u.Trim(m, mirror.Everything)
		return nil
	})
}

func (m mirroring) release(at table.Range, release func() error) error {
	rest := func() ([]table.Lock, error) { return m.table.HeldByCoOwners(at, m.file.description.lockOwner, m.owner) }
	return m.with(func(u *mirror.Union) error { return u.Release(m, at, rest, release) })
}

func (m mirroring) query(r table.Request, blocker *table.Lock) (*table.Lock, error) {
	err := m.with(func(u *mirror.Union) error {
		outside, err := u.Get(r.Type, r.Range)
		blocker = mirror.Lowest(blocker, outside)
		return err
	})
	if errors.Is(err, mirror.ErrNoLocks) {
		return blocker, nil
	}
	return blocker, err
}
