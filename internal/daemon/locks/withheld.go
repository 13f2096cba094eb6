package locks

import (
	"context"
	"slices"
	"time"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// If the source refuses data that was written through a mapping, the daemon keeps that data and tries
// again. Until it succeeds, an outsider who got the lock would read old data, and then be overwritten.
// So the kernel's write locks stay meanwhile, though the table has released them.

// withholdIfUnwrittenLocked precedes the end of a write lock.
func (fm *fileMirror) withholdIfUnwrittenLocked(locks tableLocks) {
	if !fm.hasUnwritten() || !fm.m.isMirrored(fm.file) {
		return
	}
	held, _ := locks.Held(table.Everything) // a table that cannot be read leaves the kernel's locks as they are
	for i := range held {
		if held[i].Type == table.Write && !slices.Contains(fm.withheld, held[i].Range) {
			fm.withheld = append(fm.withheld, held[i].Range)
		}
	}
	fm.updatePinsLocked()
}

// withholdKernelsLocksLocked withholds each write lock that the descriptor has, if need be. It is for
// a mirror whose list has been lost, and which only the kernel still knows.
func (fm *fileMirror) withholdKernelsLocksLocked() {
	if !fm.hasUnwritten() {
		return
	}
	for _, l := range proc.OwnLocks(fm.union.FD) {
		if l.Write && l.Flock == fm.union.Flock {
			fm.withheld = append(fm.withheld, table.Range{Start: l.Start, End: l.End})
		}
	}
	fm.updatePinsLocked()
}

func (fm *fileMirror) hasUnwritten() bool {
	return fm.m.config.Files.Handles.HasUnwritten(fm.file.node)
}

// trimLater brings the kernel's locks down to the table's, once the backing file is whole and the
// table can be read. It runs in a goroutine of its own, with a reference to the file.
func (fm *fileMirror) trimLater() {
	defer fm.m.releaseFile(fm.file)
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
	if len(fm.withheld) > 0 && fm.hasUnwritten() {
		return false
	}
	fm.withheld = nil
	fm.updatePinsLocked()
	if fm.fd.isOpen() {
		locks := fm.locks(context.Background())
		fm.endReservationIfUnusedLocked(locks)
		fm.union.Trim(locks, table.Everything)
		fm.closeFDIfIdleLocked(locks)
	}
	// A table that still cannot be read is damaged, and another try would fare no better.
	fm.union.Stale = false
	fm.trimming = false
	return true
}
