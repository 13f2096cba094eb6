package locks

import (
	"log/slog"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/handover"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// This file ties the reservation of a database, which package handover has, to requests and to the log.

// beginsSharedMemory reports whether a request has to reach the kernel even with mirroring off. Two
// such mounts of one source share their locks and not their pages, and only the kernel can keep them apart.
func (r *request) beginsSharedMemory() bool {
	if r.taker.IsFlock() || r.at.Len() != 1 {
		return false
	}
	use := r.file.handover.UseOf(r.handle, r.at)
	return use != nil && use.SharedMemory && !r.m.kernelLocks.LacksLocks()
}

// reserveForRequestLocked precedes a grant. If that begins the use of a database, it reserves the database.
func (fm *fileMirror) reserveForRequestLocked(r *request, locks tableLocks) error {
	use := fm.pins.ToReserve(r.handle, r.at)
	if use == nil {
		return nil
	}
	err := fm.reserveLocked(r.description, locks, use)
	r.beginsDatabase = err == nil
	if err == handover.ErrInUseOutside {
		fm.file.logOnce(proc.Command(r.taker.pid), r.taker.pid, slog.LevelWarn,
			"a program is refused as busy: "+use.What+" is in use outside this mount, whose mappings are not shared with it", handover.OneSideCure)
	}
	return err
}

func (fm *fileMirror) reserveLocked(d *description, locks tableLocks, use *dblocks.Use) error {
	if !fm.fd.canTake(table.Write) {
		if writable, err := reopen(d, unix.O_RDWR); err == nil {
			_ = fm.swapFDLocked(locks, writable) // a failure shows in the next line
		}
	}
	return fm.pins.Reserve(locks, use, fm.fd.canTake(table.Write))
}

// beginExclusiveUse follows the grant that has reserved a database, once the caches have been
// refreshed. The daemon cannot tell when the kernel refuses an outsider, so it logs now that it would.
func (fm *fileMirror) beginExclusiveUse() {
	fm.mu.lock()
	defer fm.mu.unlock()
	if use := fm.pins.BeginExclusiveUse(); use != nil && use.SharedMemory {
		fm.file.logOnce("", 0, slog.LevelInfo,
			use.What+" is in use through this mount, whose mappings are its own: meanwhile programs outside find the database busy", handover.OneSideCure)
	}
}

// reserveIfInUseLocked reserves the database that the table's locks show to be in use, if there is one.
// It is for Restore. A server of release 0.2.0 reserved nothing, so the other side may be there too.
func (fm *fileMirror) reserveIfInUseLocked(d *description, locks tableLocks) {
	use := fm.pins.InUse(d.handle, locks)
	if use == nil {
		return
	}
	if err := fm.reserveLocked(d, locks, use); err != nil {
		fm.m.config.Log.Error(use.What+" is in use both through this mount and outside it, which corrupts it: stop the programs on one side",
			"path", fm.file.Path(), "cure", handover.OneSideCure)
		return
	}
	fm.pins.BeginExclusiveUse()
}
