package rllock

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mirror"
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
	support   mirror.Support
}

func newDescription() *description { return &description{lockOwner: rand.Uint64() | 1} }

// Mirror makes each lock of f and its Guards a kernel lock too. They then meet programs that use
// fcntl on the plain file, and users of this package that have another /dev/shm. That costs a
// system call for each request. Call it before f's first lock or query. Dup, Dup2, Fork and Exec
// pass the setting on.
//
// A File from [FromFile] opens its file again for this, and no longer shares its offset.
func (f *File) Mirror() error {
	open.Lock()
	defer open.Unlock()
	switch {
	case f.isClosed():
		return f.pathError("mirror", os.ErrClosed)
	case f.joined.Load() != nil && !f.isMirrored():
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

// isMirrored reports whether f's locks are kernel locks of its own description too, whether or not
// it has asked for that.
func (f *File) isMirrored() bool {
	m := f.joined.Load()
	return f.mirrored.Load() || m != nil && m.mirrored && m.viaMount == nil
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

var _ mirror.Locks = (*membership)(nil)

// Held implements mirror.Locks.
func (m *membership) Held(at table.Range) ([]table.Lock, error) { return m.heldExcept(at, nil) }

// heldExcept is Held without the locks of one owner, which may be nil.
func (m *membership) heldExcept(at table.Range, except *table.Owner) ([]table.Lock, error) {
	d := m.file.description
	if d.forked.Load() {
		return m.table.HeldByCoOwners(at, d.lockOwner, except)
	}
	return m.table.CoveredByOwnOwners(at, d.lockOwner, except)
}

// Count implements mirror.Locks. A covering lock is state that co-owners in other processes could
// not see, so the library's mirror is always exact.
func (*membership) Count() int { return 0 }

func (m *membership) kernelOn(fd int) mirror.Kernel {
	if m.viaMount != nil {
		return mirror.Kernel{FD: fd} // nothing else excludes other processes, so these locks have to work
	}
	return mirror.Kernel{FD: fd, Source: mirror.SourceOf(&m.location, &m.file.description.support)}
}

// withKernelFD runs work on the descriptor that has the kernel locks.
func (m *membership) withKernelFD(work func(fd int) error) error {
	if m.viaMount != nil {
		return m.viaMount.with(work)
	}
	return m.file.control(work)
}

// exclusively runs work alone among all the Files that share the description, in any process.
func (m *membership) exclusively(work func() error) error {
	d := m.file.description
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.forked.Load() && m.viaMount == nil {
		unlock, err := m.table.LockDescription(d.lockOwner)
		if err != nil {
			return err
		}
		defer unlock()
	}
	return work()
}

// withUnion runs work alone on the description's kernel locks.
func (m *membership) withUnion(work func(*mirror.Union) error) error {
	return m.exclusively(func() error {
		return m.withKernelFD(func(fd int) error { return work(&mirror.Union{Kernel: m.kernelOn(fd)}) })
	})
}

// mirrorOptions makes the table carry a request out in the kernel too.
func (m *membership) mirrorOptions(r table.Request) (options table.LockOptions) {
	options.BeforeGrant = func(grant func() error) error {
		return m.withUnion(func(u *mirror.Union) error {
			_, err := u.GrantAll(m, []table.Request{r}, grant)
			return err
		})
	}
	if r.Wait {
		options.WaitInKernel = func(ctx context.Context) (func(), error) { return m.waitInKernel(ctx, r) }
	}
	return options
}

// unlockMirrored releases a range in the table, and in the kernel as far as no other owner of the
// description holds it.
func (l locker) unlockMirrored(ctx context.Context, at table.Range) error {
	rest := func() ([]table.Lock, error) { return l.heldExcept(at, l.owner) }
	release := func() error { return l.owner.Lock(ctx, table.Request{Range: at, Type: table.Unlock}) }
	return l.withUnion(func(u *mirror.Union) error {
		err := u.Release(l, at, rest, release)
		if l.viaMount != nil {
			err = cmp.Or(err, u.WeakenErr) // the mount's lock is the one that others see
		}
		return err
	})
}

// queryMirrored returns the lower of the table's blocker, which may be nil, and the kernel's.
func (m *membership) queryMirrored(r table.Request, blocker *table.Lock) (*table.Lock, error) {
	err := m.withUnion(func(u *mirror.Union) (err error) {
		blocker, err = u.LowestBlocker(r, blocker)
		return err
	})
	if errors.Is(err, mirror.ErrNoLocks) {
		return blocker, nil // a query grants nothing, so the table's answer can stand
	}
	return blocker, err
}

// hasOneOwner reports whether the kernel locks are those of the File alone.
func (m *membership) hasOneOwner() bool {
	isShared := m.viaMount == nil && m.file.description.copied.Load()
	return !isShared && m.guards.Load() == nil
}

// waitInKernel is for table.LockOptions.
func (m *membership) waitInKernel(ctx context.Context, r table.Request) (leave func(), err error) {
	w := kernelWaiter{membership: m}
	err = m.withKernelFD(func(fd int) (err error) {
		w.fd, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return nil, err
	}

	var leaveQueue func()
	kernel := m.kernelOn(w.fd)
	if m.hasOneOwner() {
		leaveQueue, err = mirror.QueueOnUnion(ctx, w, kernel, r)
	} else {
		leaveQueue, err = mirror.Queue(ctx, w, kernel.Source, r)
	}
	if leaveQueue == nil {
		_ = unix.Close(w.fd) // a request that polls keeps no descriptor meanwhile
		return nil, err
	}
	leave = func() {
		leaveQueue()
		_ = unix.Close(w.fd)
	}
	return leave, err
}

// A kernelWaiter is a membership with a descriptor of its own, since its File may be closed while it waits.
type kernelWaiter struct {
	*membership
	fd int
}

var _ mirror.Holder = kernelWaiter{}

// Reopen implements mirror.Holder.
func (w kernelWaiter) Reopen(typ table.Type) (mirror.Kernel, error) {
	mode := unix.O_RDONLY
	if typ == table.Write {
		mode = w.file.flags & unix.O_ACCMODE
	}
	fd, err := unix.Open(proc.FDPath(w.fd), mode|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	return w.kernelOn(fd), err
}

// WithUnion implements mirror.Holder.
func (w kernelWaiter) WithUnion(_ context.Context, work func(*mirror.Union)) error {
	return w.exclusively(func() error {
		work(&mirror.Union{Kernel: w.kernelOn(w.fd)})
		return nil
	})
}

// WithUnionEventually implements mirror.Holder.
func (w kernelWaiter) WithUnionEventually(ctx context.Context, work func(*mirror.Union)) {
	_ = w.WithUnion(ctx, work) // it fails only on a damaged table, whose locks cannot be matched
}
