package rllock

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/hosting"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/proc"
	"github.com/rlfs/rlfs/shm"
)

// A description is an open file description, which copies of a File share.
// The kernel's locks belong to it, so they are the union of those Files' locks.
type description struct {
	group    uint64      // of its owners in the table
	copied   atomic.Bool // another File has it, here or in another process
	forked   atomic.Bool // one in another process may
	borrowed bool        // by FromFile: unknown others have it
	mu       sync.Mutex  // held while its kernel locks change
}

func newDescription() *description { return &description{group: rand.Uint64() | 1} }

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
		return f.fail("mirror", os.ErrClosed)
	case f.joined.Load() != nil && !f.mirrored.Load():
		return f.fail("mirror", fmt.Errorf("the File has been used for locking already: %w", unix.EINVAL))
	case f.description.borrowed:
		if err := f.control(f.reopen); err != nil {
			return f.fail("mirror", err)
		}
	}
	f.mirrored.Store(true)
	return nil
}

// reopen gives f a description of its own. Whoever else had it could release f's kernel locks.
func (f *File) reopen(fd int) error {
	own, err := unix.Open(proc.FD(fd), f.flags&^(unix.O_TMPFILE|unix.O_NOFOLLOW)|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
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

func (m mirroring) Held(at shm.Range) ([]shm.Lock, error) {
	return m.table.Shared(at, m.file.description.group, nil)
}

func (mirroring) Count() int { return 0 }

// with runs work alone among all that share the description.
func (m mirroring) with(work func(*mirror.Union) error) (err error) {
	d := m.file.description
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.forked.Load() {
		done, err := m.table.TakeTurn(d.group)
		if err != nil {
			return err
		}
		defer done()
	}
	return m.file.control(func(fd int) error {
		return work(&mirror.Union{Kernel: mirror.Kernel{FD: fd, Mounted: m.place.Way == door.Joined}})
	})
}

func (m mirroring) set(ctx context.Context, r shm.Request) error {
	if r.Type == shm.Unlock {
		return m.release(r.Range, func() error { return m.owner.Lock(ctx, r) })
	}
	admit := func(grant func() error) error {
		return m.with(func(u *mirror.Union) error {
			err := u.Grant(m, r, grant)
			if errors.Is(err, mirror.ErrNoLocks) && m.place.Filesystem != unix.NFS_SUPER_MAGIC {
				return grant() // there is no kernel lock to exclude
			}
			return err
		})
	}
	return door.Lock(ctx, func() error { return m.owner.LockOn(ctx, r, hosting.Terms{Admit: admit}) })
}

func (m mirroring) release(at shm.Range, release func() error) error {
	rest := func() ([]shm.Lock, error) { return m.table.Shared(at, m.file.description.group, m.owner) }
	return m.with(func(u *mirror.Union) error { return u.Release(m, at, rest, release) })
}

func (m mirroring) query(r shm.Request, blocker *shm.Lock) (*shm.Lock, error) {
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
