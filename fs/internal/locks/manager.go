// Package locks turns a mount's open files into owners in the shared tables.
//
// A description is one FUSE handle. A taker is one process that locks through
// it, with one lock_owner: the kernel's token for the process (classic calls)
// or for the description (OFD calls). Each taker is an shm.Owner whose Family
// is its description and whose Group is its lock_owner, and an --owner mode is
// the shm.Scope that says which takers count as one.
package locks

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs/internal/files"
	"github.com/rlfs/rlfs/internal/backing"
	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/proc"
	"github.com/rlfs/rlfs/shm"
)

// Config is what New needs.
type Config struct {
	Files *files.FS
	// Invalidate drops the kernel's attributes of a node, and with data its pages.
	Invalidate           func(node uint64, data bool)
	Dir, Prefix          string
	Dev                  uint64 // of the mount
	PlainDev             uint64 // of the source, unless that is an rlfs mount
	Rules                Rules
	Detect, Fair, Mirror bool
	Log                  *slog.Logger
	OnWait               func(time.Duration)
}

// Manager holds the lock state of one mount.
type Manager struct {
	Config
	Grants, Conflicts, Deadlocks, Reaped atomic.Uint64

	families uint64 // a description's Family is this plus its handle
	pids     pidCounter
	idle     lingering
	warned   atomic.Int64
	pending  atomic.Int32 // len(releasing)

	mu           sync.Mutex // guards these maps, and file.users
	descriptions map[uint64]*description
	files        map[uint64]*file // by node
	releasing    map[*description]chan struct{}
}

// New returns a manager with no locks.
func New(config Config) *Manager {
	return &Manager{
		Config: config, families: rand.Uint64(), pids: openPIDCounter(),
		descriptions: map[uint64]*description{}, files: map[uint64]*file{}, releasing: map[*description]chan struct{}{},
	}
}

// A file is the state that all descriptions of a node share.
type file struct {
	node   uint64
	key    backing.File
	users  int
	table  atomic.Pointer[shm.Table] // nil until there is a need for one
	mirror *mirror

	mu    sync.Mutex // guards what follows, and the takers of the file's descriptions
	mode  shm.Scope  // 0 until the first lock
	calls int        // under way
	// ofd has the lock_owners that are known to stand for descriptions, for --mandatory.
	ofd map[uint64]bool
}

// A description is a handle that has been used for locking.
type description struct {
	file   *file
	handle *files.Handle
	family uint64
	takers []*taker
	ofd    uint64 // its entry in file.ofd, or 0
	shared bool   // its flock is a shared one
}

// KeyOf returns the key of a handle's table. If the backing file is itself on
// an rlfs mount, that is the lower mount's.
func (m *Manager) KeyOf(h *files.Handle) (backing.File, error) {
	if dev, ino := h.Inode(); dev == m.PlainDev {
		return backing.File{Prefix: m.Prefix, Dev: dev, Ino: ino}, nil
	}
	key, _, err := door.FileOf(h.FD(), m.Prefix)
	return key, err
}

// Family returns the number by which the tables know a handle.
func (m *Manager) Family(fh uint64) uint64 { return m.families + fh }

// known returns a handle's description, or nil if it has never locked.
func (m *Manager) known(fh uint64) *description {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.descriptions[fh]
}

func (m *Manager) describe(fh uint64) (*description, error) {
	if d := m.known(fh); d != nil {
		return d, nil
	}
	h := m.Files.Handle(fh)
	if h == nil {
		return nil, unix.EBADF
	}
	key, err := m.KeyOf(h)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	d := m.descriptions[fh]
	if d == nil {
		d = &description{file: m.useFile(h.Node(), key), handle: h, family: m.Family(fh)}
		m.descriptions[fh] = d
	}
	return d, nil
}

// useFile needs mu. leaveFile undoes it.
func (m *Manager) useFile(node uint64, key backing.File) *file {
	f := m.files[node]
	if f == nil {
		f = &file{node: node, key: key}
		if m.Mirror {
			f.mirror = newMirror()
		}
		m.files[node] = f
	}
	f.users++
	return f
}

func (m *Manager) leaveFile(f *file) {
	m.mu.Lock()
	f.users--
	last := f.users == 0
	if last {
		delete(m.files, f.node)
	}
	m.mu.Unlock()
	if !last {
		return
	}
	f.mirror.close()
	if table := f.table.Load(); table != nil {
		m.idle.add(table)
	}
}

func (m *Manager) pathOf(f *file) string { return path.Join(m.Dir, m.Files.Path(f.node)) }

// tableOf returns the file's table. Without create it may fail with shm.ErrNoTable.
func (m *Manager) tableOf(ctx context.Context, f *file, create bool) (table *shm.Table, err error) {
	if table := f.table.Load(); table != nil {
		return table, nil
	}
	if create {
		table, err = shm.OpenFile(ctx, f.key)
	} else {
		table, err = shm.FindFile(ctx, f.key)
	}
	if err == nil && !f.table.CompareAndSwap(nil, table) {
		table.Close()
	}
	return table, err
}

// status turns an error into the errno that the caller sees, and logs what an errno cannot say.
func (m *Manager) status(err error, f *file) fuse.Status {
	var deadlock *shm.Deadlock
	switch {
	case err == nil:
		return fuse.OK
	case door.Blocker(err) != nil || err == errRemote:
		m.Conflicts.Add(1)
		return fuse.EAGAIN
	case err == context.Canceled:
		return fuse.EINTR
	case err == unix.EBADF:
		return fuse.EBADF
	case errors.As(err, &deadlock):
		m.Deadlocks.Add(1)
		m.Log.Warn("deadlock", "path", m.pathOf(f), "cycle", deadlock.Error())
		return fuse.Status(unix.EDEADLK)
	}
	// A program that retries in a loop must not fill the log.
	if now := time.Now().Unix(); m.warned.Swap(now) != now {
		m.Log.Error("lock refused", "error", err.Error())
	}
	return fuse.Status(unix.ENOLCK)
}

// Close ends the owners of the descriptions whose release the kernel dropped
// at unmount. After a forced unmount a taker may still have its file, and can
// still write to it: its locks are left to outlive this process.
func (m *Manager) Close() {
	opened := map[int]map[proc.Inode]string{}
	for fh, d := range m.descriptions {
		_, ino := d.handle.Inode()
		open := false
		for _, t := range d.takers {
			if opened[t.pid] == nil {
				opened[t.pid] = proc.Files(t.pid)
			}
			_, has := opened[t.pid][proc.Inode{Dev: m.Dev, Ino: ino}]
			open = open || has
		}
		if !open {
			m.Release(fh)
		}
	}
	m.idle.expire(true)
	m.pids.close()
}
