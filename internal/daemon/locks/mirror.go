package locks

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/table"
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
	return f.place.Route == locate.ThroughMount || m.Mirror != MirrorNever && m.kernel.Load() != kernelLacksLocks
}

// lacksLocks reports whether an error of the kernel's shows a source that has to be served without its locks.
func (m *Manager) lacksLocks(err error, f *file) bool {
	if !errors.Is(err, mirror.ErrNoLocks) {
		m.kernel.CompareAndSwap(kernelUntried, kernelWorks)
		return false
	}
	if m.Mirror == MirrorAlways || f.place.Route != locate.NoMount || f.place.Filesystem == unix.NFS_SUPER_MAGIC {
		return false // NFS gives the same error while its server's lock service is away
	}
	if m.kernel.CompareAndSwap(kernelUntried, kernelLacksLocks) {
		m.Log.Warn("the source has no locks of its own, so only programs that use rlfs on this host exclude each other", "path", m.pathOf(f))
	}
	return m.kernel.Load() == kernelLacksLocks
}

// A fileMirror is the union of a mount's locks of one kind on a file. It borrows
// a handle's backing descriptor, so that a lock opens nothing and takes no descriptor of its own.
type fileMirror struct {
	// mu is a mutex whose wait can be given up: its holder may be waiting for a table that a stopped process has.
	mu chan struct{}

	mirror.Union
	flock  bool
	lender *description // nil if the descriptor is the mirror's own
	mode   int          // its access mode
	drop   func()       // gives it back; nil if there is none

	queued   int           // requests that have their lock on the descriptor and not yet in the table
	use      *dblocks.Use  // the database that the mount has to itself; see databases.go
	withheld []table.Range // write locks that outlast the table's; see withhold
	trimming bool          // trimLater is at work
}

func (r *fileMirror) lock(ctx context.Context) error {
	select {
	case r.mu <- struct{}{}:
		return nil // a request that has no need to wait never fails for a signal
	default:
	}
	select {
	case r.mu <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// mustLock is lock for work that cannot be given up.
func (r *fileMirror) mustLock() { r.mu <- struct{}{} }

func (r *fileMirror) unlock() { <-r.mu }

// repinLocked follows a change of use or withheld.
func (r *fileMirror) repinLocked() {
	pins := slices.Clone(r.withheld)
	if r.use != nil {
		pins = append(pins, r.use.Entry)
	}
	r.Pin(pins...)
}

// mirrored are the locks of a table that a fileMirror holds, as one request sees them.
type mirrored struct {
	table.MountView
	ctx   context.Context
	flock bool
}

func (l mirrored) Held(at table.Range) ([]table.Lock, error) { return l.Covering(l.ctx, at, l.flock) }

func (l mirrored) Count() int {
	if l.flock {
		return 0
	}
	return l.MountView.Count()
}

func (f *file) mirrorOf(flock bool) *fileMirror {
	if flock {
		return &f.mirrors[1]
	}
	return &f.mirrors[0]
}

func (m *Manager) locksOf(ctx context.Context, f *file, r *fileMirror) mirrored {
	return mirrored{f.table.Load().ForMount(m.Mount), ctx, r.flock}
}

// grantMirrored takes a request's lock in the kernel, and then by grant in the table.
func (c *call) grantMirrored(ctx context.Context, request table.Request, grant func() error) error {
	m := c.m
	f := c.file
	r := f.mirrorOf(c.taker.kind == table.FlockCall)
	if err := r.lock(ctx); err != nil {
		return err
	}
	defer r.unlock()
	m.source.enter()
	defer m.source.leave()

	locks := m.locksOf(ctx, f, r)
	defer m.settleMirrorLocked(f, r, locks)
	m.ensureAccessLocked(c.description, r, locks, request.Type)
	if request.Type == table.Read {
		m.withholdLocked(f, r, locks)
	}
	err := c.claimDatabaseLocked(r, locks, request)
	if err == nil {
		err = r.Grant(locks, request, grant)
	}
	if m.lacksLocks(err, f) {
		return grant()
	}
	return err
}

// release runs what takes a range from a taker and its kin.
func (m *Manager) release(ctx context.Context, f *file, t *taker, at table.Range, scope table.Scope, release func() error) error {
	r := f.mirrorOf(t.kind == table.FlockCall)
	if err := r.lock(ctx); err != nil {
		return err
	}
	defer r.unlock()
	if r.drop == nil {
		return release()
	}
	m.source.enter()
	defer m.source.leave()

	locks := m.locksOf(ctx, f, r)
	defer m.settleMirrorLocked(f, r, locks)
	m.withholdLocked(f, r, locks)
	rest := func() ([]table.Lock, error) {
		held, err := t.HeldByOthers(ctx, at, scope)
		if errors.Is(err, unix.ENOLCK) {
			return m.askedByOthers(f, t), nil
		}
		return held, err
	}
	return r.Release(locks, at, rest, release)
}

// askedByOthers stands in for a table that is damaged. It returns, by start, all that the file's other takers may hold.
func (m *Manager) askedByOthers(f *file, except *taker) (asked []table.Lock) {
	descriptions := m.descriptionsOf(f)
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, d := range descriptions {
		for _, t := range d.takers {
			sameSpace := (t.kind == table.FlockCall) == (except.kind == table.FlockCall)
			if t != except && sameSpace && t.asked != nil {
				asked = append(asked, table.Lock{Range: *t.asked, Type: table.Write})
			}
		}
	}
	slices.SortFunc(asked, func(a, b table.Lock) int { return cmp.Compare(a.Start, b.Start) })
	return asked
}

// withholdLocked precedes the end of a write lock. If the backing file still lacks something that was written
// through a mapping, the kernel's write locks stay: an outsider would read old data, and then be overwritten.
func (m *Manager) withholdLocked(f *file, r *fileMirror, locks mirrored) {
	if !m.Files.HasUnwritten(f.node) {
		return
	}
	held, _ := locks.Held(mirror.Everything)
	for i := range held {
		if held[i].Type == table.Write && !slices.Contains(r.withheld, held[i].Range) && m.mirrors(f) {
			r.withheld = append(r.withheld, held[i].Range)
		}
	}
	r.repinLocked()
}

// settleMirrorLocked ends each change to a mirror. It gives up the pins that are no longer due, or arranges for that.
func (m *Manager) settleMirrorLocked(f *file, r *fileMirror, locks mirrored) {
	m.leaveDatabaseLocked(f, r, locks)
	if (r.Stale || len(r.withheld) > 0) && !r.trimming {
		r.trimming = true
		m.retainFile(f)
		go m.trimLater(f, r)
	}
}

// trimLater brings the kernel's locks down to the table's, once the backing file is whole and the table can be read.
func (m *Manager) trimLater(f *file, r *fileMirror) {
	defer m.leaveFile(f)
	for {
		r.mustLock()
		if len(r.withheld) == 0 || !m.Files.HasUnwritten(f.node) {
			break
		}
		r.unlock()
		time.Sleep(100 * time.Millisecond)
	}
	defer r.unlock()
	r.withheld = nil
	r.repinLocked()
	if r.drop != nil {
		locks := m.locksOf(context.Background(), f, r)
		m.leaveDatabaseLocked(f, r, locks)
		r.Trim(locks, mirror.Everything)
		m.closeIfIdleLocked(f, r, locks)
	}
	// A table that still cannot be read is damaged, and another try would fare no better.
	r.Stale = false
	r.trimming = false
}

func (m *Manager) queryKernel(ctx context.Context, d *description, typ table.Type, at table.Range) (*table.Lock, error) {
	r := d.file.mirrorOf(false)
	if err := r.lock(ctx); err != nil {
		return nil, err
	}
	defer r.unlock()
	m.source.enter()
	defer m.source.leave()

	kernel := r.Kernel
	if r.drop == nil {
		kernel = mirror.Kernel{FD: d.handle.FD(), Mounted: d.file.place.Route == locate.MountTable}
	}
	lock, err := kernel.Get(typ, at)
	if m.lacksLocks(err, d.file) {
		return nil, nil
	}
	return lock, err
}
