package locks

import (
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/table"
)

// The tables have the takers and their locks. A snapshot has the little else that a Manager cannot
// work out: where the tables are, and which descriptors hold the kernel's locks.

// A Recorder hears of each change to the snapshots, before anything depends on it.
type Recorder interface {
	FileChanged(FileSnapshot)
	GuardChanged(node uint64, guard GuardSnapshot)
	FileReleased(node uint64)
	BackingLocksChanged(BackingSnapshot)
	BackingLocksClosed(handle uint64)
	ConnectionOpened(Connection)
	ConnectionClosed(index uint64)
	// UnlockBegun marks a request that must not be prepared a second time. The mark ends with the request.
	UnlockBegun(unique uint64)
	WasUnlockBegun(unique uint64) bool
}

type noRecorder struct{}

func (noRecorder) FileChanged(FileSnapshot)            {}
func (noRecorder) GuardChanged(uint64, GuardSnapshot)  {}
func (noRecorder) UnlockBegun(uint64)                  {}
func (noRecorder) WasUnlockBegun(uint64) bool          { return false }
func (noRecorder) ConnectionOpened(Connection)         {}
func (noRecorder) ConnectionClosed(uint64)             {}
func (noRecorder) FileReleased(uint64)                 {}
func (noRecorder) BackingLocksChanged(BackingSnapshot) {}
func (noRecorder) BackingLocksClosed(uint64)           {}

// A FileSnapshot is a file that has a table, as plain data.
type FileSnapshot struct {
	Node uint64
	// Location has no functions.
	Location locate.Location
	Session  table.SessionState
	Mode     ownership.Mode
	// Mirrors has the descriptors that hold its kernel locks, for ranges and for flock.
	Mirrors [2]MirrorSnapshot
	// Guard is only for Restore, and is nil unless GuardChanged has been called for the file.
	Guard *GuardSnapshot
}

// A GuardSnapshot is what the SQLite guard keeps for a file.
type GuardSnapshot struct {
	Page dblocks.LockPage
	// Doubts is by lock_owner.
	Doubts map[uint64]ownership.Doubt
	// Foreign and Unguarded are as in sqliteGuard.
	Foreign, Unguarded []uint64
}

// A MirrorSnapshot is a descriptor, or -1, and its access mode.
type MirrorSnapshot struct{ FD, Mode int }

// A BackingSnapshot has the descriptors, or -1, of one handle's own kernel locks: for ranges and for flock.
type BackingSnapshot struct {
	Handle uint64
	FDs    [2]int
}

// recordSession follows a join of the file's table. Requests that race all get the same session.
func (f *file) recordSession(session table.SessionState) {
	f.snapshotMu.Lock()
	defer f.snapshotMu.Unlock()
	if f.snapshot.Session.Session != 0 {
		return
	}
	f.snapshot = FileSnapshot{Node: f.node, Location: f.location, Session: session, Mirrors: [2]MirrorSnapshot{{FD: -1}, {FD: -1}}}
	f.snapshot.Location.Path = nil
	f.snapshot.Location.Writers = nil
	f.m.config.Recorder.FileChanged(f.snapshot)
}

func (f *file) recordMode(mode ownership.Mode) {
	f.snapshotMu.Lock()
	defer f.snapshotMu.Unlock()
	f.snapshot.Mode = mode
	f.m.config.Recorder.FileChanged(f.snapshot)
}

func (f *file) recordMirrorFD(space lockSpace, fd mirrorFD) {
	f.snapshotMu.Lock()
	defer f.snapshotMu.Unlock()
	f.snapshot.Mirrors[space] = MirrorSnapshot{fd.number(), fd.mode}
	f.m.config.Recorder.FileChanged(f.snapshot)
}

// recordGuardLocked needs f.snapshotMu.
func (f *file) recordGuardLocked() {
	f.m.config.Recorder.GuardChanged(f.node, GuardSnapshot{dblocks.LockPage(f.sqlite.page.Load()), f.sqlite.doubts, f.sqlite.foreign, f.sqlite.unguarded})
}

// recordBackingLocksLocked needs d.backing.mu.
func (d *description) recordBackingLocksLocked() {
	snapshot := BackingSnapshot{Handle: d.handle.ID, FDs: [2]int{-1, -1}}
	for space, kernel := range d.backing.kernels {
		if kernel != nil {
			snapshot.FDs[space] = kernel.FD
		}
	}
	d.file.m.config.Recorder.BackingLocksChanged(snapshot)
}
