// Package locks turns a mount's open files into owners in the shared tables.
//
// A description is one FUSE handle, and a taker one process that locks through
// it. Package ownership says which takers count as one. This package keeps them,
// and around each request it mirrors, refreshes caches and enforces.
//
// Locks are taken in this order: a fileMirror's mutex, a place in Manager.source, and then any one of the others.
package locks

import (
	"context"
	"errors"
	"log/slog"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/daemon/locks/ownership"
	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// Config is what New needs.
type Config struct {
	Files *passthrough.FS
	Mount table.MountID
	// Top is where the outermost mount is, and Inner where this one is below that.
	Top, Inner   string
	Prefix       string
	Rules        ownership.Rules
	Detect, Fair bool
	Mirror       Mirroring
	// Remote says that other hosts may change the source, without a sign here.
	Remote bool
	Log    *slog.Logger
	OnWait func(time.Duration)
	*Counts
	// Book keeps what another server would need to take over. It may be nil.
	Book *statelog.Bucket
	// PID is the process whose end is the daemon's.
	PID int
}

// Counts are those of a mount and its inner mounts.
type Counts struct{ Grants, Conflicts, Deadlocks, Reaped atomic.Uint64 }

// Manager holds the lock state of one mount.
type Manager struct {
	Config
	families     uint64 // a description's family is this plus its handle
	callers      callers
	closings     closings
	hints        hints
	source       limiter
	kernel       atomic.Uint32 // a kernelState
	warned       atomic.Int64
	waitsBeneath atomic.Int32 // see waitBeneath
	pending      atomic.Int32 // len(releasing)

	mu           sync.Mutex // guards these maps, and file.users
	descriptions map[uint64]*description
	files        map[uint64]*file // by node
	releasing    map[*description]bool
}

// New returns a manager with no locks.
func New(config Config) *Manager {
	return &Manager{
		Config: config, families: familiesOf(config.Book), source: newLimiter(),
		descriptions: map[uint64]*description{}, files: map[uint64]*file{}, releasing: map[*description]bool{},
	}
}

// A file is the state that all descriptions of a node share.
type file struct {
	node      uint64
	place     locate.Location
	users     int
	table     atomic.Pointer[table.Table] // nil until there is a need for one
	mirrors   [2]fileMirror               // for ranges and for flock
	sqlite    atomic.Bool                 // a request has shown it to be SQLite's
	exclusive atomic.Pointer[dblocks.Use] // see setExclusive
	saved     statelog.File               // only changes to the ledger use it
	lost      error                       // why an earlier server's locks on it could not be taken up

	mu     sync.Mutex // guards what follows, and the takers of the file's descriptions
	mode   ownership.Mode
	calls  int         // under way
	opens  map[int]int // how many classic takers each process has
	ofd    int         // takers that make F_OFD_* calls
	strays int         // takers whose process has left them with locks
}

func newFile(node uint64) *file {
	f := &file{node: node, opens: map[int]int{}}
	for kind := range f.mirrors {
		f.mirrors[kind].mu = make(chan struct{}, 1)
	}
	f.mirrorOf(true).flock = true
	return f
}

// A description is a handle that has been used for locking.
type description struct {
	file     *file
	handle   *passthrough.Handle
	family   uint64
	beneath  beneath
	released chan struct{} // closed when its locks have ended
	// file.mu guards these.
	takers []*taker
	shared bool // its flock is a shared one
}

// placeOf returns where the locks of a backing file belong. If it is itself on an rlfs mount, that is the lower mount's table.
func (m *Manager) placeOf(fd int) (locate.Location, error) {
	m.source.enter()
	defer m.source.leave()
	place, err := locate.Of(fd, m.Prefix)
	if place.Route == locate.ThroughMount { // to this daemon, the lower mount is then a filesystem like any other
		inode, _ := proc.InodeAt(proc.FDPath(fd))
		place.File = backing.File{Prefix: m.Prefix, Dev: inode.Dev, Ino: inode.Ino}
	}
	place.Private = unix.Geteuid() == 0
	return place, err
}

// known returns a handle's description, or nil if it has never locked.
func (m *Manager) known(fh uint64) *description {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.descriptions[fh]
}

// descriptionsOf returns those of a file.
func (m *Manager) descriptionsOf(f *file) (descriptions []*description) {
	for _, h := range m.Files.Handles(f.node) {
		if d := m.known(h.ID); d != nil {
			descriptions = append(descriptions, d)
		}
	}
	return descriptions
}

func (m *Manager) describe(fh uint64) (*description, error) {
	if d := m.known(fh); d != nil {
		return d, nil
	}
	h := m.Files.Handle(fh)
	if h == nil {
		return nil, unix.EBADF
	}
	if err := m.Files.PrepareForLocks(h); err != nil {
		return nil, err
	}
	f, err := m.useFile(h.Node(), h.FD())
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.descriptions[fh] == nil {
		m.descriptions[fh] = &description{file: f, handle: h, family: m.families + fh, released: make(chan struct{})}
	} else {
		f.users--
	}
	return m.descriptions[fh], nil
}

// useFile is undone by leaveFile.
func (m *Manager) useFile(node uint64, fd int) (*file, error) {
	for fresh := (*file)(nil); ; {
		m.mu.Lock()
		if m.files[node] == nil && fresh != nil {
			m.files[node] = fresh
		}
		f := m.files[node]
		if f != nil {
			f.users++
		}
		m.mu.Unlock()
		if f != nil {
			return f, nil
		}
		place, err := m.placeOf(fd)
		if err != nil {
			return nil, err
		}
		fresh = newFile(node)
		fresh.place = place
	}
}

// retainFile is useFile for a file that is in use already.
func (m *Manager) retainFile(f *file) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f.users++
}

func (m *Manager) leaveFile(f *file) {
	m.mu.Lock()
	f.users--
	last := f.users == 0
	if last {
		delete(m.files, f.node)
		m.Book.Delete(statelog.KindFile, f.node)
	}
	m.mu.Unlock()
	if last {
		m.dropMirrors(f)
	}
	if tbl := f.table.Load(); last && tbl != nil {
		tbl.Close()
	}
}

// nameOf returns a file's path from the root of the outermost mount.
func (m *Manager) nameOf(f *file) string { return path.Join(m.Inner, m.Files.Path(f.node)) }

func (m *Manager) pathOf(f *file) string { return path.Join(m.Top, m.nameOf(f)) }

// tableOf returns the file's table by table.OpenFile or table.FindFile. fd is a descriptor of the file.
func (m *Manager) tableOf(ctx context.Context, f *file, fd int, open func(context.Context, backing.File) (*table.Table, error)) (table.MountView, error) {
	if f.lost != nil {
		return table.MountView{}, f.lost
	}
	if f.table.Load() == nil {
		backed := f.place.File
		backed.Path = func() string { return m.pathOf(f) }
		backed.Writers = func() backing.Writers { return backing.WritersOf(fd) }
		m.source.enter()
		tbl, err := open(ctx, backed)
		m.source.leave()
		if err != nil {
			return table.MountView{}, err
		}
		m.saveSeat(f, tbl.SessionState())
		if !f.table.CompareAndSwap(nil, tbl) {
			tbl.Close()
		}
	}
	return f.table.Load().ForMount(m.Mount), nil
}

// refused reports whether an error is another owner's lock.
func refused(err error) bool { return recheck.Blocker(err) != nil || err == table.ErrKernelConflict }

// status turns an error into the errno that the caller sees, and logs what an errno cannot say.
func (m *Manager) status(err error, f *file) fuse.Status {
	switch {
	case err == nil:
		return fuse.OK
	case refused(err):
		m.Conflicts.Add(1)
		return fuse.EAGAIN
	case err == errInUseOutside:
		m.Conflicts.Add(1)
		return fuse.EAGAIN
	case err == context.Canceled:
		return fuse.EINTR
	case err == unix.EBADF:
		return fuse.EBADF
	}
	if deadlock, is := errors.AsType[*table.Deadlock](err); is {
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

// Close ends the descriptions whose release the kernel dropped at unmount. After
// a forced unmount, though, programs still have their files and can still write to
// them. Their locks then stay until the last is closed, and outlive this process.
//
// The kernel's locks are held on the files' descriptors, so closeFiles runs only once the locks have ended.
func (m *Manager) Close(closeFiles func()) {
	releaseAll := func() {
		for fh := range m.descriptions {
			m.Release(fh)
		}
		table.FlushTables()
		closeFiles()
	}
	// The kernel ends the connection a moment before the filesystem.
	for tries := 0; tries < 50; tries++ {
		if len(m.descriptions) == 0 || m.unused() {
			releaseAll()
			return
		}
		time.Sleep(4 * time.Millisecond)
	}
	table.FlushTables()
	go func() {
		for !m.unused() {
			time.Sleep(time.Second)
		}
		releaseAll()
	}()
}

// unused reports whether it is certain that nobody has a locked file open.
func (m *Manager) unused() bool {
	if m.Mount.Birth != 0 {
		return m.Mount.Gone()
	}
	for _, d := range m.descriptions {
		_, ino := d.handle.Inode()
		unseen := slices.ContainsFunc(d.takers, func(t *taker) bool { return t.pid == 0 })
		if unseen || !proc.IsOwnNamespace() || len(proc.Openers(proc.Inode{Dev: uint64(m.Mount.Dev), Ino: ino})) > 0 {
			return false
		}
	}
	return true
}
