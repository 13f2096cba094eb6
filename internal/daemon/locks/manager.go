package locks

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/handover"
	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/refusals"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/recent"
	"github.com/rlfs/rlfs/internal/sys/throttle"
	"github.com/rlfs/rlfs/internal/table"
)

// Config is what New needs.
type Config struct {
	Files *passthrough.FS
	Mount table.MountID
	// Top is where the outermost mount is, and Inner where this one is below that.
	Top, Inner string
	// Prefix begins the names of the tables.
	Prefix string
	// PID is the process whose end is the daemon's.
	PID int
	// DescriptionBase, added to a handle's ID, gives its description's ID in the tables. It is random,
	// so that the descriptions of two mounts differ.
	DescriptionBase uint64

	Rules        ownership.Rules
	Detect, Fair bool
	Mirror       Mirroring
	// Remote says that other hosts may change the source, without a sign here.
	Remote bool

	Log      *slog.Logger
	Counts   *Counts
	Refusals *refusals.Log
	// OnWait is told how long each request slept, if it did. It may be nil.
	OnWait func(time.Duration)
	// Recorder and Observer may be nil.
	Recorder Recorder
	Observer Observer
}

// Counts are those of a mount and its inner mounts. The state log has them in this order.
type Counts struct{ Grants, Conflicts, Deadlocks, Reaped atomic.Uint64 }

// Manager holds the lock state of one mount.
type Manager struct {
	config Config

	open     openFiles
	closing  closingMarks
	callers  recent.Cache[callerKey, caller] // of classic takers
	handover handover.Config

	sourceCalls  source.Limiter
	kernelLocks  mirror.Support // of the source
	backingWaits atomic.Int32   // see waitOnBacking
	logged       throttle.Once[logKey]
	errorLogs    throttle.Throttle // of ENOLCK
}

// New returns a manager with no locks.
func New(config Config) *Manager {
	if config.Recorder == nil {
		config.Recorder = noRecorder{}
	}
	if config.Observer == nil {
		config.Observer = noObserver{}
	}
	m := &Manager{config: config, sourceCalls: source.NewLimiter()}
	m.handover = handover.Config{Files: config.Files, Remote: config.Remote, SourceCalls: m.sourceCalls}
	m.callers.Max = 1024
	m.open.init()
	m.closing.init()
	return m
}

// isConflict reports whether an error stands for another owner's lock, in the table or in the kernel.
func isConflict(err error) bool { return recheck.Blocker(err) != nil || err == table.ErrKernelConflict }

// errnoOf returns the errno that the caller sees for an error. It counts the refusals, and logs
// what an errno cannot say. f may be nil unless the error is a deadlock.
func (m *Manager) errnoOf(err error, f *file) unix.Errno {
	switch {
	case err == nil:
		return 0
	case isConflict(err), err == handover.ErrInUseOutside:
		m.config.Counts.Conflicts.Add(1)
		return unix.EAGAIN
	case err == context.Canceled:
		return unix.EINTR
	case err == unix.EBADF:
		return unix.EBADF
	}
	if deadlock, is := errors.AsType[*table.Deadlock](err); is {
		m.config.Counts.Deadlocks.Add(1)
		m.config.Log.Warn("deadlock", "path", f.Path(), "cycle", deadlock.Error())
		return unix.EDEADLK
	}

	// One line a second is enough: a program that retries in a loop must not fill the log.
	if m.errorLogs.Allow(time.Second) {
		m.config.Log.Error("lock refused", "error", err.Error())
	}
	return unix.ENOLCK
}

// Close follows the end of the mount. It ends the descriptions whose release the kernel has dropped,
// and then calls closeFiles, since the kernel's locks are held on the files' descriptors.
//
// After a forced unmount, programs still have their files and can still write to them. Their locks
// then stay until the last is closed, and that part happens in the background.
func (m *Manager) Close(closeFiles func()) {
	// The kernel ends the connection a moment before the filesystem.
	for range 50 {
		if len(m.open.descriptions) == 0 || m.isUnused() {
			m.releaseAll()
			closeFiles()
			return
		}
		time.Sleep(4 * time.Millisecond)
	}
	table.FlushTables()
	go func() {
		for !m.isUnused() {
			time.Sleep(time.Second)
		}
		m.releaseAll()
		closeFiles()
	}()
}

func (m *Manager) releaseAll() {
	for fh := range m.open.descriptions {
		m.Release(fh)
	}
	table.FlushTables()
}

// isUnused reports whether it is certain that nobody has a locked file of the mount open.
func (m *Manager) isUnused() bool {
	mount := m.config.Mount
	if mount.Birth != 0 {
		return mount.Gone()
	}
	// Without sysfs, only a search of /proc can tell, and only for takers that it shows.
	for _, d := range m.open.descriptions {
		hasUnseenTaker := slices.ContainsFunc(d.takers, func(t *taker) bool { return t.pid == 0 })
		if hasUnseenTaker || !proc.IsOwnNamespace() {
			return false
		}
		openers := proc.Openers(proc.Inode{Dev: uint64(mount.Dev), Ino: d.handle.Node.Inode.Ino})
		if len(openers) > 0 {
			return false
		}
	}
	return true
}

// OldestWriteLock returns how long the oldest write lock of the mount's programs has been held, or 0.
func (m *Manager) OldestWriteLock() (age time.Duration) {
	for _, f := range m.open.retainAll() {
		if tbl := f.table.Load(); tbl != nil {
			age = max(age, tbl.ForMount(m.config.Mount).OldestWriteLock())
		}
		f.release()
	}
	return age
}
