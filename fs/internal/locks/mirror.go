package locks

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/hosting"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/shm"
)

// Mirroring says whether a mount's locks are kernel locks on the backing file too.
type Mirroring uint8

// The choices.
const (
	MirrorIfAble Mirroring = iota
	MirrorAlways
	MirrorNever
)

// What is known of the source's own locks, in Manager.kernel. It is learnt once.
const (
	kernelUntried = iota
	kernelWorks
	kernelLacksLocks
)

func (m *Manager) mirrors(f *file) bool {
	// The locks of a lower mount whose table cannot be joined are to be had in no other way.
	return f.place.Way == door.Through || m.Mirror != MirrorNever && m.kernel.Load() != kernelLacksLocks
}

// lacksLocks reports whether an error of the kernel's shows a source that has to be served without its locks.
func (m *Manager) lacksLocks(err error, f *file) bool {
	if !errors.Is(err, mirror.ErrNoLocks) {
		m.kernel.CompareAndSwap(kernelUntried, kernelWorks)
		return false
	} else if m.Mirror != MirrorIfAble || f.place.Way != door.Plain || f.place.Filesystem == unix.NFS_SUPER_MAGIC {
		return false // NFS gives the same error while its server's lock service is away
	} else if m.kernel.CompareAndSwap(kernelUntried, kernelLacksLocks) {
		m.Log.Warn("the source has no locks of its own, so only programs that use rlfs on this host exclude each other", "path", m.pathOf(f))
	}
	return m.kernel.Load() == kernelLacksLocks
}

// A fileMirror is the union of a mount's locks of one kind on a file. It borrows
// a handle's backing descriptor, so that a lock opens nothing and takes no descriptor of its own.
type fileMirror struct {
	mu sync.Mutex
	mirror.Union
	lender *description // nil if the descriptor is the mirror's own
	mode   int          // its access mode
	drop   func()       // gives it back; nil if there is none
}

type mirrored struct {
	shm.Host
	flock bool
}

func (l mirrored) Held(at shm.Range) ([]shm.Lock, error) { return l.Host.Held(at, l.flock) }

func (l mirrored) Count() int {
	if l.flock {
		return 0
	}
	return l.Host.Count()
}

func (m *Manager) mirrorOf(f *file, flock bool) (*fileMirror, mirrored) {
	locks := mirrored{f.table.Load().Host(m.Mount), flock}
	if flock {
		return &f.mirrors[1], locks
	}
	return &f.mirrors[0], locks
}

// A loan is a descriptor for a fileMirror.
type loan struct {
	fd, mode int
	lender   *description
	drop     func()
}

func (m *Manager) reopened(d *description, mode int) (loan, error) {
	fd, err := m.Files.Reopen(d.handle, mode)
	return loan{fd, mode, nil, closer(fd)}, err
}

// borrow returns a descriptor that can hold the description's locks, and read locks too if that is to be had.
func (m *Manager) borrow(d *description, flock bool) loan {
	mode := d.handle.Mode()
	// On a network filesystem, flock and fcntl on one description would be one lock, and flock needs the modes that fcntl does.
	if mode == unix.O_WRONLY && !flock || m.Remote && flock {
		for _, mode := range []int{unix.O_RDWR, mode} {
			if own, err := m.reopened(d, mode); err == nil {
				return own
			}
		}
	}
	return loan{d.handle.FD(), mode, d, d.handle.Keep()}
}

func (l loan) kernel(f *file, flock bool) mirror.Kernel {
	return mirror.Kernel{FD: l.fd, Flock: flock, Mounted: f.place.Way == door.Joined, WriteOnly: l.mode == unix.O_WRONLY}
}

// use needs the mirror's mutex. It gives back whichever descriptor is left over.
func (m *Manager) use(f *file, r *fileMirror, locks mirrored, next loan) {
	if kernel := next.kernel(f, locks.flock); r.drop == nil {
		r.Union = mirror.Union{Kernel: kernel}
	} else if !r.Move(locks, kernel) {
		next.drop()
		return
	}
	m.lend(f, r, next)
}

// lend needs the mirror's mutex. It gives back the last loan, and takes the next, which may be none.
func (m *Manager) lend(f *file, r *fileMirror, next loan) {
	m.saveMirror(f, r, next)
	if r.drop != nil {
		r.drop()
	}
	r.lender, r.mode, r.drop = next.lender, next.mode, next.drop
}

func (c *call) grantMirrored(request shm.Request, grant func() error) error {
	r, locks := c.m.mirrorOf(c.file, c.taker.kind == hosting.FlockCall)
	r.mu.Lock()
	defer r.mu.Unlock()
	tooWeak := !locks.flock && r.mode != unix.O_RDWR && (r.mode == unix.O_RDONLY) == (request.Type == shm.Write)
	if r.drop == nil || tooWeak {
		c.m.use(c.file, r, locks, c.m.borrow(c.description, locks.flock))
	}
	err := r.Grant(locks, request, grant)
	if c.m.lacksLocks(err, c.file) {
		return grant()
	}
	return err
}

// release runs what takes a range from a taker and its kin.
func (m *Manager) release(f *file, t *taker, at shm.Range, scope hosting.Scope, release func() error) error {
	r, locks := m.mirrorOf(f, t.kind == hosting.FlockCall)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.drop == nil {
		return release()
	}
	return r.Release(locks, at, func() ([]shm.Lock, error) { return t.Others(at, scope) }, release)
}

// endLoans follows a description's release. A descriptor that is open for writing would keep the file from being run.
func (m *Manager) endLoans(d *description) {
	f := d.file
	for _, flock := range []bool{false, true} {
		r, locks := m.mirrorOf(f, flock)
		r.mu.Lock()
		if r.lender == d {
			r.lender = nil
		}
		switch {
		case r.drop == nil || r.lender != nil:
		case !locks.Holds(flock):
			_ = r.Set(shm.Unlock, mirror.Everything)
			m.lend(f, r, loan{fd: -1})
		case r.mode != unix.O_RDONLY && !m.Remote && !m.Files.Written(d.handle):
			if own, err := m.reopened(d, unix.O_RDONLY); err == nil {
				m.use(f, r, locks, own)
			}
		}
		r.mu.Unlock()
	}
}

func (m *Manager) queryKernel(d *description, typ shm.Type, at shm.Range) (*shm.Lock, error) {
	r := &d.file.mirrors[0]
	r.mu.Lock()
	defer r.mu.Unlock()
	kernel := r.Kernel
	if r.drop == nil {
		kernel = mirror.Kernel{FD: d.handle.FD(), Mounted: d.file.place.Way == door.Joined}
	}
	lock, err := kernel.Get(typ, at)
	if m.lacksLocks(err, d.file) {
		return nil, nil
	}
	return lock, err
}
