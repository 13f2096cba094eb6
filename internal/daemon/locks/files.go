package locks

import (
	"context"
	"path"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/handover"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/table/othershm"
)

// A file is the state that all descriptions of a node share.
type file struct {
	m        *Manager
	node     uint64
	location locate.Location
	source   mirror.Source
	handover *handover.File
	observer FileObserver
	refs     int // openFiles.mu guards it

	table        atomic.Pointer[table.Table]     // nil until there is a need for one
	marker       atomic.Pointer[othershm.Marker] // nil until a range is asked for; see marker.go
	restoreError error                           // why Restore could not take up the file's table
	mirrors      [2]fileMirror                   // by lockSpace
	sqlite       sqliteGuard
	snapshotMu   sync.Mutex // guards snapshot, and keeps the Recorder's calls in order
	snapshot     FileSnapshot

	mu            sync.Mutex // guards what follows, and part of each description and taker of the file
	mode          ownership.Mode
	requests      int                 // under way
	classicTakers map[int]int         // by pid; a process has one for each open that it locks through
	byLockOwner   map[uint64][]*taker // the same takers
	ofdTakers     int
	orphans       int // takers in the state orphaned
}

// A lockSpace is a kind of lock that meets only its own kind.
type lockSpace int

const (
	rangeSpace lockSpace = 0 // fcntl locks
	flockSpace lockSpace = 1
)

// A description is a handle that has been used for locking.
type description struct {
	// These are set for a WAL index; see inherited.go.
	connection   atomic.Pointer[Connection]
	databaseFile atomic.Pointer[file]

	file     *file
	handle   *handles.Handle
	id       uint64 // in the tables
	backing  backingLocks
	released chan struct{} // closed when its locks have ended

	// file.mu guards these.
	takers         []*taker
	hasSharedFlock bool
	asked          *table.Range // see noteRange
}

func (m *Manager) newFile(node uint64, location locate.Location) *file {
	f := &file{m: m, node: node, location: location, classicTakers: map[int]int{}, byLockOwner: map[uint64][]*taker{}}
	f.source = f.mirrorSource()
	f.handover = handover.NewFile(&m.handover, node, &f.location)
	f.sqlite.mu = newCancelableMutex()
	for space := range f.mirrors {
		f.mirrors[space].init(m, f, lockSpace(space))
	}
	return f
}

// locationOf returns where the locks of a backing file belong. If that is itself on an rlfs mount,
// it is the lower mount's table.
func (m *Manager) locationOf(fd int) (locate.Location, error) {
	m.sourceCalls.Enter()
	defer m.sourceCalls.Leave()
	location, err := locate.Of(fd, m.config.Prefix)
	// If that table cannot be joined, the lower mount is a filesystem like any other to this daemon.
	if location.Route == locate.ThroughMount {
		inode, _ := proc.InodeAt(proc.FDPath(fd))
		location.File = backing.File{Prefix: m.config.Prefix, Dev: inode.Dev, Ino: inode.Ino}
	}
	location.Private = unix.Geteuid() == 0
	return location, err
}

// descriptionOfLock returns the description through which one of this mount's locks was taken, or nil.
func (m *Manager) descriptionOfLock(id uint64) *description {
	return m.open.description(id - m.config.DescriptionBase)
}

// descriptions returns those of a file.
func (f *file) descriptions() (descriptions []*description) {
	for _, h := range f.m.config.Files.Handles.OfNode(f.node) {
		if d := f.m.open.description(h.ID); d != nil {
			descriptions = append(descriptions, d)
		}
	}
	return descriptions
}

// descriptionFor returns a handle's description, which it makes if need be.
func (m *Manager) descriptionFor(fh uint64) (*description, error) {
	if d := m.open.description(fh); d != nil {
		return d, nil
	}
	h := m.config.Files.Handles.Get(fh)
	if h == nil {
		return nil, unix.EBADF
	}
	if err := h.PrepareForLocks(); err != nil {
		return nil, err
	}
	f, err := m.acquireFile(h.Node.ID, h.FD())
	if err != nil {
		return nil, err
	}

	return m.open.addDescription(&description{file: f, handle: h, id: m.config.DescriptionBase + fh, released: make(chan struct{})}), nil
}

// acquireFile returns a reference to a node's file, of which fd is a descriptor. release undoes it.
func (m *Manager) acquireFile(node uint64, fd int) (*file, error) {
	if f := m.open.retainOrAdd(node, nil); f != nil {
		return f, nil
	}
	// This asks the source, and so runs without the mutex.
	location, err := m.locationOf(fd)
	if err != nil {
		return nil, err
	}
	return m.open.retainOrAdd(node, m.newFile(node, location)), nil
}

// retain adds a reference to a file that has one.
func (f *file) retain() { f.m.open.retainIfOpen(f) }

// release gives up a reference, and with the last one the file's kernel locks and its table.
func (f *file) release() {
	if wasLast := f.m.open.release(f); !wasLast {
		return
	}
	f.observer.Released()
	for space := range f.mirrors {
		f.mirrors[space].close()
	}
	if t := f.table.Load(); t != nil {
		t.Close()
	}
	f.marker.Load().Release()
}

// name returns a file's path from the root of the outermost mount.
func (f *file) name() string {
	return path.Join(f.m.config.Inner, f.m.config.Files.Nodes.Path(f.node))
}

// Path returns a file's absolute path.
func (f *file) Path() string { return path.Join(f.m.config.Top, f.name()) }

// joinTable returns a file's table, which it joins if need be. fd is a descriptor of the file. Unless
// create is set, it fails with table.ErrNoTable if there is none.
func (f *file) joinTable(ctx context.Context, fd int, create bool) (*table.Table, error) {
	if f.restoreError != nil {
		return nil, f.restoreError
	}
	if t := f.table.Load(); t != nil {
		return t, nil
	}

	backingFile := f.location.File
	backingFile.Path = func() string { return f.Path() }
	backingFile.Writers = func() backing.Writers { return backing.WritersOf(fd) }
	join := table.FindFile
	if create {
		join = table.OpenFile
	}
	f.m.sourceCalls.Enter()
	t, err := join(ctx, backingFile)
	f.m.sourceCalls.Leave()
	if err != nil {
		return nil, err
	}

	// The session is on record before any request can take a lock in it.
	f.recordSession(t.SessionState())
	isFirst := f.table.CompareAndSwap(nil, t)
	if !isFirst {
		t.Close()
	}
	return f.table.Load(), nil
}
