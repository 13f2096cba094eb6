package locks

import (
	"cmp"
	"context"
	"path"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/audit"
	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/daemon/locks/ownership"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/table/othershm"
)

// A file is the state that all descriptions of a node share.
type file struct {
	node     uint64
	location locate.Location
	source   mirror.Source
	refs     int // Manager.mu guards it

	table        atomic.Pointer[table.Table]     // nil until there is a need for one
	marker       atomic.Pointer[othershm.Marker] // nil until a range is asked for; see marker.go
	restoreError error                           // why Restore could not take up the file's table
	mirrors      [2]fileMirror                   // by lockSpace
	isDatabase   atomic.Bool                     // a grant has shown it to be SQLite's, or LMDB's lock file
	exclusiveUse atomic.Pointer[dblocks.Use]     // see setExclusive
	sqlite       sqliteGuard
	closes       audit.Closes[*taker]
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
	f := &file{node: node, location: location, classicTakers: map[int]int{}, byLockOwner: map[uint64][]*taker{}}
	f.source = m.sourceOf(f)
	f.sqlite.mu = newCancelableMutex()
	for space := range f.mirrors {
		f.mirrors[space].init(m, f, lockSpace(space))
	}
	return f
}

// locationOf returns where the locks of a backing file belong. If that is itself on an rlfs mount,
// it is the lower mount's table.
func (m *Manager) locationOf(fd int) (locate.Location, error) {
	m.sourceCalls.enter()
	defer m.sourceCalls.leave()
	location, err := locate.Of(fd, m.config.Prefix)
	// If that table cannot be joined, the lower mount is a filesystem like any other to this daemon.
	if location.Route == locate.ThroughMount {
		inode, _ := proc.InodeAt(proc.FDPath(fd))
		location.File = backing.File{Prefix: m.config.Prefix, Dev: inode.Dev, Ino: inode.Ino}
	}
	location.Private = unix.Geteuid() == 0
	return location, err
}

// findDescription returns a handle's description, or nil if it has never been used for locking.
func (m *Manager) findDescription(fh uint64) *description {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.descriptions[fh]
}

// findFile returns a node's file, or nil if none of its descriptions has been used for locking.
func (m *Manager) findFile(node uint64) *file {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.files[node]
}

// descriptionOfLock returns the description through which one of this mount's locks was taken, or nil.
func (m *Manager) descriptionOfLock(id uint64) *description {
	return m.findDescription(id - m.config.DescriptionBase)
}

// descriptionsOf returns those of a file.
func (m *Manager) descriptionsOf(f *file) (descriptions []*description) {
	for _, h := range m.config.Files.Handles.OfNode(f.node) {
		if d := m.findDescription(h.ID); d != nil {
			descriptions = append(descriptions, d)
		}
	}
	return descriptions
}

// descriptionFor returns a handle's description, which it makes if need be.
func (m *Manager) descriptionFor(fh uint64) (*description, error) {
	if d := m.findDescription(fh); d != nil {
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

	m.mu.Lock()
	defer m.mu.Unlock()
	if d := m.descriptions[fh]; d != nil {
		f.refs-- // another request was quicker, and its reference keeps the file
		return d, nil
	}
	d := &description{file: f, handle: h, id: m.config.DescriptionBase + fh, released: make(chan struct{})}
	m.descriptions[fh] = d
	return d, nil
}

// acquireFile returns a reference to a node's file, of which fd is a descriptor. releaseFile undoes it.
func (m *Manager) acquireFile(node uint64, fd int) (*file, error) {
	if f := m.retainOrAdd(node, nil); f != nil {
		return f, nil
	}
	// This asks the source, and so runs without the mutex.
	location, err := m.locationOf(fd)
	if err != nil {
		return nil, err
	}
	return m.retainOrAdd(node, m.newFile(node, location)), nil
}

// retainOrAdd returns a reference to a node's file. If there is none, fresh becomes it, unless that is nil.
func (m *Manager) retainOrAdd(node uint64, fresh *file) *file {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := cmp.Or(m.files[node], fresh)
	if f != nil {
		f.refs++
		m.files[node] = f
	}
	return f
}

// retainFile adds a reference to a file that has one.
func (m *Manager) retainFile(f *file) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f.refs++
}

// releaseFile gives up a reference, and with the last one the file's kernel locks and its table.
func (m *Manager) releaseFile(f *file) {
	m.mu.Lock()
	f.refs--
	wasLast := f.refs == 0
	if wasLast {
		delete(m.files, f.node)
		m.config.Recorder.FileReleased(f.node) // before the node can get another file
	}
	m.mu.Unlock()
	if !wasLast {
		return
	}

	m.removals.Released(f.node)
	for space := range f.mirrors {
		f.mirrors[space].close()
	}
	if t := f.table.Load(); t != nil {
		t.Close()
	}
	f.marker.Load().Release()
}

// nameOf returns a file's path from the root of the outermost mount.
func (m *Manager) nameOf(f *file) string {
	return path.Join(m.config.Inner, m.config.Files.Nodes.Path(f.node))
}

// pathOf returns a file's absolute path.
func (m *Manager) pathOf(f *file) string { return path.Join(m.config.Top, m.nameOf(f)) }

// tableOf returns a file's table, which it joins if need be. fd is a descriptor of the file. Unless
// create is set, it fails with table.ErrNoTable if there is none.
func (m *Manager) tableOf(ctx context.Context, f *file, fd int, create bool) (*table.Table, error) {
	if f.restoreError != nil {
		return nil, f.restoreError
	}
	if t := f.table.Load(); t != nil {
		return t, nil
	}

	backingFile := f.location.File
	backingFile.Path = func() string { return m.pathOf(f) }
	backingFile.Writers = func() backing.Writers { return backing.WritersOf(fd) }
	join := table.FindFile
	if create {
		join = table.OpenFile
	}
	m.sourceCalls.enter()
	t, err := join(ctx, backingFile)
	m.sourceCalls.leave()
	if err != nil {
		return nil, err
	}

	// The session is on record before any request can take a lock in it.
	m.recordSession(f, t.SessionState())
	isFirst := f.table.CompareAndSwap(nil, t)
	if !isFirst {
		t.Close()
	}
	return f.table.Load(), nil
}
