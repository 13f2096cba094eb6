package locks

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/handover"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/table"
)

// Mirroring says whether a mount's locks are kernel locks on the backing file too.
type Mirroring uint8

// The choices.
const (
	// MirrorIfAble mirrors unless the source has no locks.
	MirrorIfAble Mirroring = iota
	// MirrorAlways refuses every lock on such a source.
	MirrorAlways
	MirrorNever
)

// isMirrored reports whether a file's locks are taken in the kernel too.
func (f *file) isMirrored() bool {
	// The locks of a lower mount whose table cannot be joined are to be had in no other way.
	if f.location.Route == locate.ThroughMount {
		return true
	}
	return f.m.config.Mirror != MirrorNever && !f.m.kernelLocks.LacksLocks()
}

// mirrorSource returns what package mirror has to know of a file.
func (f *file) mirrorSource() mirror.Source {
	// A lower rlfs mount always has locks, so an error of its is a real one.
	if f.m.config.Mirror == MirrorAlways || f.location.Route != locate.NoMount {
		return mirror.SourceOf(&f.location, nil)
	}
	source := mirror.SourceOf(&f.location, &f.m.kernelLocks)
	source.OnNoLocks = func() {
		f.m.config.Log.Warn("the source has no locks of its own, so only programs that use rlfs on this host exclude each other", "path", f.Path())
	}
	return source
}

// A fileMirror holds in the kernel the union of a mount's locks on one file, in one lockSpace.
type fileMirror struct {
	m     *Manager
	file  *file
	space lockSpace

	mu       cancelableMutex // guards what follows
	union    mirror.Union
	fd       mirrorFD // the union's descriptor; see mirrorfd.go
	pins     handover.Pins
	trimming bool // trimLater is at work
}

func (fm *fileMirror) init(m *Manager, f *file, space lockSpace) {
	fm.m = m
	fm.file = f
	fm.space = space
	fm.mu = newCancelableMutex()
	fm.pins = f.handover.NewPins(&fm.union, f.isLeftBehind)
}

// tableLocks are the locks that a fileMirror is to hold, as one request reads them.
type tableLocks struct {
	ctx   context.Context
	view  table.MountView
	flock bool
}

var _ mirror.Locks = tableLocks{}

// locks needs the file to have a table.
func (fm *fileMirror) locks(ctx context.Context) tableLocks {
	return tableLocks{ctx, fm.file.table.Load().ForMount(fm.m.config.Mount), fm.space == flockSpace}
}

// Held implements mirror.Locks.
func (l tableLocks) Held(at table.Range) ([]table.Lock, error) {
	return l.view.Covering(l.ctx, at, l.flock)
}

// Count implements mirror.Locks. Any number of flocks are one range, and so need no covering lock.
func (l tableLocks) Count() int {
	if l.flock {
		return 0
	}
	return l.view.Count()
}

// grant takes a request's lock in the kernel, and then by grantInTable in the table.
func (fm *fileMirror) grant(ctx context.Context, r *request, lock table.Request, grantInTable func() error) error {
	if err := fm.mu.lockContext(ctx); err != nil {
		return err
	}
	defer fm.mu.unlock()
	fm.m.sourceCalls.Enter()
	defer fm.m.sourceCalls.Leave()
	locks := fm.locks(ctx)
	defer fm.afterChangeLocked(locks)

	if err := fm.ensureFDLocked(r.description, locks, lock.Type); err != nil {
		return err
	}
	if lock.Type == table.Read {
		fm.withholdIfUnwrittenLocked(locks) // it may be a downgrade
	}
	if err := fm.reserveForRequestLocked(r, locks); err != nil {
		return err
	}
	pending, err := fm.union.BeginGrant(locks, lock)
	if err == nil {
		err = grantInTable()
	}
	fm.union.EndGrant(locks, pending, err == nil)
	return err
}

// release takes a range from a taker, and from those that its scope counts as the same owner. It
// does so in the kernel, and then by releaseInTable in the table.
func (fm *fileMirror) release(ctx context.Context, t *taker, at table.Range, scope table.Scope, releaseInTable func() error) error {
	if err := fm.mu.lockContext(ctx); err != nil {
		return err
	}
	defer fm.mu.unlock()
	if !fm.fd.isOpen() {
		return releaseInTable()
	}
	fm.m.sourceCalls.Enter()
	defer fm.m.sourceCalls.Leave()
	locks := fm.locks(ctx)
	defer fm.afterChangeLocked(locks)

	fm.withholdIfUnwrittenLocked(locks)
	heldByOthers := func() ([]table.Lock, error) {
		held, err := t.owner.HeldByOthers(ctx, at, scope)
		if errors.Is(err, unix.ENOLCK) {
			return fm.askedByOthers(t), nil
		}
		return held, err
	}
	return fm.union.Release(locks, at, heldByOthers, releaseInTable)
}

// askedByOthers stands in for a table that is damaged. It returns, by start, all that the file's
// other takers may be holding.
func (fm *fileMirror) askedByOthers(except *taker) (asked []table.Lock) {
	descriptions := fm.file.descriptions()
	fm.file.mu.Lock()
	defer fm.file.mu.Unlock()
	for _, d := range descriptions {
		for _, t := range d.takers {
			if t != except && t.space() == fm.space && t.asked != nil {
				asked = append(asked, table.Lock{Range: *t.asked, Type: table.Write})
			}
		}
	}
	slices.SortFunc(asked, func(a, b table.Lock) int { return cmp.Compare(a.Start, b.Start) })
	return asked
}

// lowestBlocker returns the lower of the table's blocker of a query, which may be nil, and the kernel's.
func (fm *fileMirror) lowestBlocker(ctx context.Context, d *description, query table.Request, inTable *table.Lock) (*table.Lock, error) {
	if err := fm.mu.lockContext(ctx); err != nil {
		return nil, err
	}
	defer fm.mu.unlock()
	fm.m.sourceCalls.Enter()
	defer fm.m.sourceCalls.Leave()

	// On the union's own description, the kernel does not report the mount's locks.
	kernel := fm.union.Kernel
	if !fm.fd.isOpen() {
		kernel = fm.kernelOn(d.handle.FD(), d.handle.Mode())
	}
	return kernel.LowestBlocker(query, inTable)
}

// afterChangeLocked ends each change. It gives up the kernel locks that are no longer due, or arranges for that.
func (fm *fileMirror) afterChangeLocked(locks tableLocks) {
	fm.pins.EndReservationIfUnused(locks)
	hasExcess := fm.union.Stale || fm.pins.IsWithholding()
	if hasExcess && !fm.trimming {
		fm.trimming = true
		fm.file.retain()
		go fm.trimLater()
	}
}

// withholdIfUnwrittenLocked precedes the end of a write lock.
func (fm *fileMirror) withholdIfUnwrittenLocked(locks tableLocks) {
	if fm.file.isMirrored() {
		fm.pins.WithholdIfUnwritten(locks)
	}
}

// trimLater brings the kernel's locks down to the table's, once the backing file is whole and the
// table can be read. It runs in a goroutine of its own, with a reference to the file.
func (fm *fileMirror) trimLater() {
	defer fm.file.release()
	for {
		done := fm.tryTrim()
		if done {
			return
		}
		time.Sleep(100 * time.Millisecond)
	}
}

func (fm *fileMirror) tryTrim() (done bool) {
	fm.mu.lock()
	defer fm.mu.unlock()
	if ended := fm.pins.TryEndWithholding(); !ended {
		return false
	}
	if fm.fd.isOpen() {
		locks := fm.locks(context.Background())
		fm.pins.EndReservationIfUnused(locks)
		fm.union.Trim(locks, table.Everything)
		fm.closeFDIfIdleLocked(locks)
	}
	// A table that still cannot be read is damaged, and another try would fare no better.
	fm.union.Stale = false
	fm.trimming = false
	return true
}
