package locks

import (
	"errors"
	"log/slog"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// Where the mount has pages of its own, a database that keeps state in a shared mapping is used from
// one side at a time. Package dblocks says why. The first of the mount's programs to begin a use
// reserves the database: the mirror holds a write lock on the byte by which newcomers enter. That
// goes when the last of the mount's programs has ended its use.

// errInUseOutside refuses a request, even one that would wait: the other side may stay for months.
var errInUseOutside = errors.New("the database is in use outside this mount")

const oneSideCure = "use it through this mount alone, or mount it as root on Linux 6.9 or later, with passthrough and a local source"

// databaseUseOf returns the use of a database that a lock on a range would begin, or nil.
func (m *Manager) databaseUseOf(d *description, at table.Range) *dblocks.Use {
	return dblocks.UseOf(at, dblocks.File{
		Name: func() string { return m.config.Files.Nodes.Path(d.file.node) },
		Header: func() []byte {
			header := make([]byte, dblocks.HeaderSize)
			n, _ := unix.Pread(d.handle.FD(), header, 0) // a database is never opened write-only
			return header[:max(n, 0)]
		},
	})
}

// hasOwnPages reports whether a description's mappings are not those of the source. Over another rlfs
// mount, passthrough may lead to that one's own pages.
func (d *description) hasOwnPages() bool {
	return !d.handle.PassesThrough() || d.file.location.Route != locate.NoMount
}

// beginsSharedMemory reports whether a request has to reach the kernel even with mirroring off. Two
// such mounts of one source share their locks and not their pages, and only the kernel can keep them apart.
func (r *request) beginsSharedMemory() bool {
	if r.taker.isFlock() || r.at.Len() != 1 {
		return false
	}
	use := r.m.databaseUseOf(r.description, r.at)
	return use != nil && use.SharedMemory && !r.m.kernelLocks.LacksLocks()
}

// reserveForRequestLocked precedes a grant. If that begins the use of a database, it reserves the database.
func (fm *fileMirror) reserveForRequestLocked(r *request, locks tableLocks) error {
	if fm.database != nil || fm.space == flockSpace || !r.hasOwnPages() {
		return nil
	}
	use := fm.m.databaseUseOf(r.description, r.at)
	if use == nil {
		return nil
	}
	err := fm.reserveLocked(r.description, locks, use)
	switch err {
	case nil:
		r.reserved = use
	case errInUseOutside:
		fm.m.logOnce(fm.file, proc.Command(r.taker.pid), r.taker.pid, slog.LevelWarn,
			"a program is refused as busy: "+use.What+" is in use outside this mount, whose mappings are not shared with it", oneSideCure)
	}
	return err
}

// reserveLocked locks a database's entry byte. It fails with errInUseOutside if the other side has come first.
func (fm *fileMirror) reserveLocked(d *description, locks tableLocks, use *dblocks.Use) error {
	if !fm.fd.canTake(table.Write) {
		if writable, err := reopen(d, unix.O_RDWR); err == nil {
			_ = fm.swapFDLocked(locks, writable) // a failure shows in the next line
		}
	}
	canLockEntry := fm.fd.canTake(table.Write)
	if canLockEntry {
		err := fm.union.Set(table.Write, use.Entry)
		if err == table.ErrKernelConflict {
			return errInUseOutside
		}
		if err != nil {
			return err
		}
	} else if use.SharedMemory {
		return errInUseOutside // nothing could keep the other side out
	}

	// No newcomer can pass the entry now, so whoever is not found here cannot come later.
	outsider, err := fm.union.Get(table.Write, use.Held)
	if outsider != nil {
		err = errInUseOutside
	}
	if err != nil {
		fm.union.Trim(locks, use.Entry)
		return err
	}
	if canLockEntry && !fm.m.kernelLocks.LacksLocks() {
		fm.database = use
		fm.updatePinsLocked()
	}
	return nil
}

// beginExclusiveUse follows the grant that has reserved a database, once the caches have been
// refreshed. The daemon cannot tell when the kernel refuses an outsider, so it logs now that it would.
func (r *request) beginExclusiveUse() {
	fm := &r.file.mirrors[rangeSpace]
	fm.mu.lock()
	defer fm.mu.unlock()
	use := fm.database
	if use == nil || !use.SharedMemory {
		return
	}
	fm.setExclusiveLocked(use)
	r.m.logOnce(r.file, "", 0, slog.LevelInfo,
		use.What+" is in use through this mount, whose mappings are its own: meanwhile programs outside find the database busy", oneSideCure)
}

// setExclusiveLocked says that the mount has a file of shared memory to itself, or with nil that it has no longer.
func (fm *fileMirror) setExclusiveLocked(use *dblocks.Use) {
	fm.file.exclusiveUse.Store(use)
	fm.m.config.Files.Handles.SetExclusive(fm.file.node, use != nil)
}

// endReservationIfUnusedLocked follows a change to the locks. If the mount's last user has left the
// database, it lets others in.
func (fm *fileMirror) endReservationIfUnusedLocked(locks tableLocks) {
	use := fm.database
	if use == nil {
		return
	}
	users, err := locks.Held(use.Held)
	if err != nil {
		fm.union.Stale = true // trimLater asks again
		return
	}
	if len(users) > 0 {
		return
	}
	fm.setExclusiveLocked(nil)
	fm.database = nil
	fm.updatePinsLocked()
	fm.union.Trim(locks, use.Entry)
}

// reserveIfInUseLocked reserves the database that the table's locks show to be in use, if there is one.
// It is for Restore. A server of release 0.2.0 reserved nothing, so the other side may be there too.
func (fm *fileMirror) reserveIfInUseLocked(d *description, locks tableLocks) {
	if fm.space == flockSpace || !d.hasOwnPages() {
		return
	}
	for _, at := range dblocks.Candidates {
		users, _ := locks.Held(at) // a table that cannot be read grants nothing
		if len(users) == 0 {
			continue
		}
		use := fm.m.databaseUseOf(d, at)
		if use == nil {
			continue
		}
		if err := fm.reserveLocked(d, locks, use); err != nil {
			fm.m.config.Log.Error(use.What+" is in use both through this mount and outside it, which corrupts it: stop the programs on one side",
				"path", fm.m.pathOf(fm.file), "cure", oneSideCure)
		} else if use.SharedMemory {
			fm.setExclusiveLocked(use)
		}
		return
	}
}
