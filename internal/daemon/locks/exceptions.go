package locks

import (
	"log/slog"
	"slices"

	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// This file has the two exceptions to the SQLite guard. Each concerns one process, and never changes the
// guard for another.
//
//   - A foreign description has asked for a range that SQLite never asks for. It is other code's, so
//     its unlock of the whole file takes no hold away.
//   - An unguarded process uses the unix-excl VFS beside ordinary connections of the same copy. It has
//     process ownership, since those connections expect to pass the lock of the first.

// changeGuardLocked changes the guard's state, and records it.
func (f *file) changeGuardLocked(change func()) {
	f.snapshotMu.Lock()
	defer f.snapshotMu.Unlock()
	change()
	f.recordGuardLocked()
}

// noteRange precedes each fcntl request and query. The file may come under the guard only later.
func (d *description) noteRange(at table.Range, typ table.Type) {
	// SQLite ends its locks by an unlock of the whole file (posixUnlock in os_unix.c).
	if at == table.Everything && typ == table.Unlock {
		return
	}
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	if d.asked == nil || !d.asked.Covers(at) {
		d.asked = widen(d.asked, at)
		d.checkForeignLocked()
	}
}

// checkForeignLocked adds a description to the foreign ones, if it has asked for bytes outside the lock page.
func (d *description) checkForeignLocked() {
	guard := &d.file.sqlite
	page := dblocks.LockPage(guard.page.Load())
	if page == 0 || d.asked == nil || page.All().Covers(*d.asked) || slices.Contains(guard.foreign, d.handle.ID) {
		return
	}
	d.file.changeGuardLocked(func() { guard.foreign = append(guard.foreign, d.handle.ID) })
}

// forgetForeign follows the release of a description.
func (d *description) forgetForeign() {
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	d.file.removeExceptionLocked(&d.file.sqlite.foreign, d.handle.ID)
}

// removeExceptionLocked takes an entry from one of the guard's two lists, if it is there.
func (f *file) removeExceptionLocked(list *[]uint64, entry uint64) {
	if slices.Contains(*list, entry) {
		f.changeGuardLocked(func() { *list = slices.DeleteFunc(*list, func(other uint64) bool { return other == entry }) })
	}
}

// applyExceptionsLocked follows the ownership rules' decision on a request.
func (r *request) applyExceptionsLocked() {
	guard := &r.file.sqlite
	if r.mode != ownership.SQLite || r.taker.IsFlock() {
		return
	}
	r.isForeign = slices.Contains(guard.foreign, r.handle.ID)
	if slices.Contains(guard.unguarded, r.taker.lockOwner) {
		r.mode = ownership.Process
		r.scope = table.SameLockOwner
	}
}

// leaveGuard gives the request's process one owner on the file, until that process has closed it or the
// file has no locks.
func (r *request) leaveGuard() {
	r.file.logOnce(proc.Command(r.taker.pid), r.taker.pid, slog.LevelWarn,
		"a program mixes SQLite's unix-excl VFS with ordinary connections, which end its exclusive lock as on a plain disk",
		"open every connection to this database with the same VFS, and none read-only")
	r.file.mu.Lock()
	defer r.file.mu.Unlock()
	guard := &r.file.sqlite
	r.file.changeGuardLocked(func() { guard.unguarded = append(guard.unguarded, r.taker.lockOwner) })
	r.applyExceptionsLocked()
}

// isOwnExclusiveVFS reports whether a blocker, which may be nil, is the lock of a unix-excl connection
// in the very copy of SQLite that makes the request. SQLite lets ordinary connections work beside such
// a one (unixFileLock in os_unix.c), and their calls are those of another copy. So only the code that
// calls tells them apart.
func (r *request) isOwnExclusiveVFS(blocker *table.Lock) bool {
	if blocker == nil || blocker.Type != table.Write || blocker.LockOwner != r.taker.lockOwner {
		return false
	}
	holder, _ := r.m.takerOfLock(blocker)
	if holder == nil {
		return false
	}
	library := holder.exclusiveVFS.Load()
	return library != nil && *library != proc.Library{} && *library == r.callingLibrary()
}

// expectExclusiveVFS precedes a request on a file that is not under the guard. Away from the usual
// offset, the one lock of a unix-excl connection proves nothing, but a later request may.
func (r *request) expectExclusiveVFS(typ table.Type) {
	if typ == table.Write && r.mode == ownership.Auto && dblocks.LockPageOf(r.at) != 0 {
		r.taker.exclusiveVFS.Store(new(r.callingLibrary()))
	}
}

func (r *request) callingLibrary() proc.Library {
	if !proc.IsOwnNamespace() {
		return proc.Library{}
	}
	return proc.CallingLibrary(r.thread)
}
