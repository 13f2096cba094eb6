package locks

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/audit"
	"github.com/rlfs/rlfs/internal/daemon/audit/feed"
	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/daemon/locks/ownership"
	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/refusals"
	"github.com/rlfs/rlfs/internal/sys/proc"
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
	Findings *feed.Hub
	// OnWait is told how long each request slept, if it did. It may be nil.
	OnWait func(time.Duration)
	// Recorder may be nil.
	Recorder Recorder
}

// Counts are those of a mount and its inner mounts. The state log has them in this order.
type Counts struct{ Grants, Conflicts, Deadlocks, Reaped atomic.Uint64 }

// Manager holds the lock state of one mount.
type Manager struct {
	config Config

	callers      callerCache
	closing      closingMarks
	loggedOnce   loggedOnce
	removals     audit.Removals
	sourceCalls  limiter
	kernelLocks  mirror.Support    // of the source
	errorLogs    throttle.Throttle // of ENOLCK
	backingWaits atomic.Int32      // see waitOnBacking
	releaseCount atomic.Int32      // len(releasing), for requests to read without the mutex

	mu           sync.Mutex              // guards these maps, and file.refs
	descriptions map[uint64]*description // by handle
	files        map[uint64]*file        // by node
	releasing    map[*description]bool   // those whose RELEASE has been read and is not finished
}

var _ fusedev.Locker = (*Manager)(nil)

// New returns a manager with no locks.
func New(config Config) *Manager {
	if config.Recorder == nil {
		config.Recorder = noRecorder{}
	}
	m := &Manager{
		config:       config,
		sourceCalls:  make(limiter, maxSourceCalls),
		descriptions: map[uint64]*description{},
		files:        map[uint64]*file{},
		releasing:    map[*description]bool{},
	}
	m.closing.init()
	return m
}

const maxSourceCalls = 64

// A limiter bounds how many lock requests are inside a call on the source at once. Each such call
// keeps a thread for as long as the source stalls, and the rest wait here without one. Nothing that
// has entered enters again.
type limiter chan struct{}

func (l limiter) enter() { l <- struct{}{} }

func (l limiter) leave() { <-l }

// isConflict reports whether an error stands for another owner's lock, in the table or in the kernel.
func isConflict(err error) bool { return recheck.Blocker(err) != nil || err == table.ErrKernelConflict }

// statusOf returns the errno that the caller sees for an error. It counts the refusals, and logs
// what an errno cannot say. f may be nil unless the error is a deadlock.
func (m *Manager) statusOf(err error, f *file) fuse.Status {
	switch {
	case err == nil:
		return fuse.OK
	case isConflict(err), err == errInUseOutside:
		m.config.Counts.Conflicts.Add(1)
		return fuse.EAGAIN
	case err == context.Canceled:
		return fuse.EINTR
	case err == unix.EBADF:
		return fuse.EBADF
	}
	if deadlock, is := errors.AsType[*table.Deadlock](err); is {
		m.config.Counts.Deadlocks.Add(1)
		m.config.Log.Warn("deadlock", "path", m.pathOf(f), "cycle", deadlock.Error())
		return fuse.Status(unix.EDEADLK)
	}

	// One line a second is enough: a program that retries in a loop must not fill the log.
	if m.errorLogs.Allow(time.Second) {
		m.config.Log.Error("lock refused", "error", err.Error())
	}
	return fuse.Status(unix.ENOLCK)
}

// Close follows the end of the mount. It ends the descriptions whose release the kernel has dropped,
// and then calls closeFiles, since the kernel's locks are held on the files' descriptors.
//
// After a forced unmount, programs still have their files and can still write to them. Their locks
// then stay until the last is closed, and that part happens in the background.
func (m *Manager) Close(closeFiles func()) {
	// The kernel ends the connection a moment before the filesystem.
	for range 50 {
		if len(m.descriptions) == 0 || m.isUnused() {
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
	for fh := range m.descriptions {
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
	for _, d := range m.descriptions {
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
	m.mu.Lock()
	files := slices.Collect(maps.Values(m.files))
	for _, f := range files {
		f.refs++
	}
	m.mu.Unlock()

	for _, f := range files {
		if tbl := f.table.Load(); tbl != nil {
			age = max(age, tbl.ForMount(m.config.Mount).OldestWriteLock())
		}
		m.releaseFile(f)
	}
	return age
}
