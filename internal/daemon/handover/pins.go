package handover

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// In two cases the kernel has to hold more than the table does.
//
// Where the mount has pages of its own, a database that keeps state in a shared mapping is used from
// one side at a time. Package dblocks says why. The first of the mount's programs to begin a use
// reserves the database: the kernel gets a write lock on the byte by which newcomers enter. That
// goes when the last of the mount's programs has ended its use.
//
// If the source refuses data that was written through a mapping, the daemon keeps that data and tries
// again. Until it succeeds, an outsider who got the lock would read old data, and then be overwritten.
// So the kernel's write locks are withheld meanwhile, though the table has released them.

// ErrInUseOutside refuses a request, even one that would wait: the other side may stay for months.
var ErrInUseOutside = errors.New("the database is in use outside this mount")

// OneSideCure is the advice that goes with that.
const OneSideCure = "use it through this mount alone, or mount it as root on Linux 6.9 or later, with passthrough and a local source"

// Pins are those further locks of one mirror.Union. They are used under the same mutex as that.
type Pins struct {
	file  *File
	union *mirror.Union
	// isLeftBehind reports whether the file's locks only wait for a child, and so are no use of a database.
	isLeftBehind func() bool
	database     *dblocks.Use // the one that the mount has reserved, or nil
	withheld     []table.Range
}

// NewPins returns none, for a union of the file's locks.
func (f *File) NewPins(union *mirror.Union, isLeftBehind func() bool) Pins {
	return Pins{file: f, union: union, isLeftBehind: isLeftBehind}
}

func (p *Pins) hasUsers(locks mirror.Locks, at table.Range) (bool, error) {
	users, err := locks.Held(at)
	return len(users) > 0 && !p.isLeftBehind(), err
}

func (p *Pins) update() {
	pins := slices.Clone(p.withheld)
	if p.database != nil {
		pins = append(pins, p.database.Entry)
	}
	p.union.Pin(pins...)
}

// UseOf returns the use of a database that a lock on a range would begin, or nil.
func (f *File) UseOf(h *handles.Handle, at table.Range) *dblocks.Use {
	readHeader := func() []byte {
		header := make([]byte, dblocks.HeaderSize)
		n, _ := unix.Pread(h.FD(), header, 0) // a database is never opened write-only
		return header[:max(n, 0)]
	}
	return dblocks.UseOf(at, dblocks.File{Name: f.name, Header: readHeader})
}

// ToReserve returns the use for which Reserve has to precede a lock on a range, or nil.
func (p *Pins) ToReserve(h *handles.Handle, at table.Range) *dblocks.Use {
	// Over another rlfs mount, passthrough may lead to that one's own pages.
	hasOwnPages := !h.PassesThrough() || p.file.location.Route != locate.NoMount
	if p.database != nil || p.union.Flock || !hasOwnPages {
		return nil
	}
	return p.file.UseOf(h, at)
}

// InUse returns the use that the table's locks show, if that has yet to be reserved. It is for a new server.
func (p *Pins) InUse(h *handles.Handle, locks mirror.Locks) *dblocks.Use {
	for _, at := range dblocks.Candidates {
		if hasUsers, _ := p.hasUsers(locks, at); !hasUsers { // a table that cannot be read grants nothing
			continue
		}
		if use := p.ToReserve(h, at); use != nil {
			return use
		}
	}
	return nil
}

// Reserve locks a database's entry byte. It fails with ErrInUseOutside if the other side has come first.
// canWrite says that the union's descriptor can take a write lock.
func (p *Pins) Reserve(locks mirror.Locks, use *dblocks.Use, canWrite bool) error {
	if canWrite {
		err := p.union.Set(table.Write, use.Entry)
		if err == table.ErrKernelConflict {
			return ErrInUseOutside
		}
		if err != nil {
			return err
		}
	} else if use.SharedMemory {
		return ErrInUseOutside // nothing could keep the other side out
	}

	// No newcomer can pass the entry now, so whoever is not found here cannot come later.
	outsider, err := p.union.Get(table.Write, use.Held)
	if outsider != nil {
		err = ErrInUseOutside
	}
	if err != nil {
		p.union.Trim(locks, use.Entry)
		return err
	}
	support := p.union.Source.Support
	if canWrite && (support == nil || !support.LacksLocks()) {
		p.database = use
		p.update()
	}
	return nil
}

// BeginExclusiveUse follows Reserve, once the caches have been refreshed. It returns the use for which the mount
// then has the file to itself, or nil.
func (p *Pins) BeginExclusiveUse() *dblocks.Use {
	if p.database != nil {
		p.file.setExclusiveUse(p.database)
	}
	return p.database
}

func (f *File) setExclusiveUse(use *dblocks.Use) {
	openFiles := f.config.Files.Handles
	f.exclusiveUse.Store(use)
	openFiles.SetExclusive(f.node, use != nil)

	// A WAL has no locks. Only the users of its index write it, and one in exclusive locking mode
	// is kept out by their SHARED (pagerOpenWal in pager.c).
	var wal uint64
	if use != nil {
		wal = f.Sibling(dblocks.WALSuffix)
	}
	// No file has the node 0, so these calls do nothing where there is no WAL.
	previousWAL := f.exclusiveWAL.Swap(wal)
	openFiles.SetExclusive(previousWAL, false)
	openFiles.SetExclusive(wal, true)
}

// EndReservationIfUnused follows a change to the locks. If the mount's last user has left the
// database, it lets others in.
func (p *Pins) EndReservationIfUnused(locks mirror.Locks) {
	use := p.database
	if use == nil {
		return
	}
	hasUsers, err := p.hasUsers(locks, use.Held)
	if err != nil {
		p.union.Stale = true // so that the union's user asks again
		return
	}
	if hasUsers {
		return
	}
	p.file.setExclusiveUse(nil)
	p.database = nil
	p.update()
	p.union.Trim(locks, use.Entry)
}

func (p *Pins) hasUnwritten() bool { return p.file.config.Files.Handles.HasUnwritten(p.file.node) }

// WithholdIfUnwritten precedes the end of a write lock.
func (p *Pins) WithholdIfUnwritten(locks mirror.Locks) {
	if !p.hasUnwritten() {
		return
	}
	held, _ := locks.Held(table.Everything) // a table that cannot be read leaves the kernel's locks as they are
	for i := range held {
		if held[i].Type == table.Write && !slices.Contains(p.withheld, held[i].Range) {
			p.withheld = append(p.withheld, held[i].Range)
		}
	}
	p.update()
}

// ResumeWithholding withholds each write lock that the union's descriptor has, if need be. It is for
// a new server, to which only the kernel can tell those.
func (p *Pins) ResumeWithholding() {
	if !p.hasUnwritten() {
		return
	}
	for _, l := range proc.OwnLocks(p.union.FD) {
		if l.Write && l.Flock == p.union.Flock {
			p.withheld = append(p.withheld, table.Range{Start: l.Start, End: l.End})
		}
	}
	p.update()
}

// IsWithholding reports whether any lock is withheld.
func (p *Pins) IsWithholding() bool { return len(p.withheld) > 0 }

// TryEndWithholding reports whether no lock is withheld any more. The caller then trims the union.
func (p *Pins) TryEndWithholding() (ended bool) {
	if p.IsWithholding() && p.hasUnwritten() {
		return false
	}
	p.withheld = nil
	p.update()
	return true
}
