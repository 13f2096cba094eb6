package locks

import (
	"cmp"
	"context"
	"path"

	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// An Observer is told what happens to a mount's locks, and changes none. Its methods are called with no
// mutex of this package held, but for WatchFile, which must not wait.
type Observer interface {
	// WatchFile precedes the first use of a file for locking.
	WatchFile(File) FileObserver
}

// A FileObserver is told of one file.
type FileObserver interface {
	// Calling precedes a lock request or a query.
	Calling(Call)
	// Granted follows a grant. A new server also calls it for the locks by which a database is in use.
	Granted(Call)
	// NeedsBlocker reports whether HeldUp is worth the search for the blocker.
	NeedsBlocker() bool
	// HeldUp follows a refusal by a lock of this mount, or precedes a wait for one.
	HeldUp(call Call, blocker Taker)
	// UsesInheritedConnection precedes a process's first request through a WAL connection that it has inherited.
	UsesInheritedConnection(Call)
	// Closing precedes the effects of a close of any descriptor of the file.
	Closing(Close)
	// TakerEnded follows the end of a taker.
	TakerEnded(Taker)
	// Released follows the end of the file's last description that has been used for locking.
	Released()
}

// A Call is one lock request or query.
type Call struct {
	Taker  Taker
	Thread int
	table.Request
	IsQuery bool
	// Yield lets other requests be read. It has to precede anything slow.
	Yield func()
}

// File is what an observer can ask of a file.
type File interface {
	Node() uint64
	// Path is absolute, and Inode is the backing file's.
	Path() string
	Inode() proc.Inode
	// BaseName is the last element of Path, and quicker.
	BaseName() string
	// LockPage is 0 unless the file is under the SQLite guard as a database.
	LockPage() dblocks.LockPage
	// ClassicTakers returns those of one process.
	ClassicTakers(lockOwner uint64) []Taker
	// Held returns the mount's locks in both spaces, or some of many. It gives up on a table that is busy.
	Held() []table.Lock
	// IsOpenIn reports whether a process has a descriptor of the file. It reads /proc.
	IsOpenIn(pid int) bool
}

// Taker is what an observer can ask of a taker. Its values can be compared.
type Taker interface {
	PID() int
	LockOwner() uint64
	// Handle is that of its description.
	Handle() uint64
	DescriptionID() uint64
	IsFlock() bool
	// HasClosed reports whether its process has closed a descriptor of its description.
	HasClosed() bool
	// FirstLock returns the lowest of its locks, or nil. It does not wait for a busy table.
	FirstLock() *table.Lock
	// HasDescription reports whether its process is known to have a descriptor of its description still. It reads /proc.
	HasDescription() bool
}

func (f *file) Node() uint64 { return f.node }

func (f *file) Inode() proc.Inode { return proc.Inode{Dev: f.location.Dev, Ino: f.location.Ino} }

func (f *file) BaseName() string {
	if name := f.m.config.Files.Nodes.Name(f.node); name != "" {
		return name
	}
	// A node without a name, such as the root, has the mount point for its Path.
	return path.Base(cmp.Or(f.m.config.Inner, f.m.config.Top))
}

func (f *file) LockPage() dblocks.LockPage { return dblocks.LockPage(f.sqlite.page.Load()) }

func (f *file) ClassicTakers(lockOwner uint64) (takers []Taker) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, t := range f.byLockOwner[lockOwner] {
		takers = append(takers, t)
	}
	return takers
}

func (f *file) Held() []table.Lock {
	// The reference keeps the table open.
	if isOpen := f.m.open.retainIfOpen(f); !isOpen {
		return nil
	}
	defer f.release()
	tbl := f.table.Load()
	if tbl == nil {
		return nil
	}
	return tbl.ForMount(f.m.config.Mount).SomeHeld()
}

func (f *file) IsOpenIn(pid int) bool {
	config := &f.m.config
	node := config.Files.Nodes.Get(f.node)
	return node != nil && len(proc.Descriptors(pid, proc.Inode{Dev: uint64(config.Mount.Dev), Ino: config.Files.Source.InodeNumber(node.Inode)})) > 0
}

func (t *taker) PID() int              { return t.pid }
func (t *taker) LockOwner() uint64     { return t.lockOwner }
func (t *taker) Handle() uint64        { return t.description.handle.ID }
func (t *taker) DescriptionID() uint64 { return t.description.id }

func (t *taker) HasClosed() bool {
	f := t.description.file
	f.mu.Lock()
	defer f.mu.Unlock()
	return t.state != active
}

func (t *taker) FirstLock() *table.Lock {
	lock, _ := t.owner.FirstHeld() // a table that cannot be read shows none
	return lock
}

func (t *taker) HasDescription() bool {
	lock := t.FirstLock()
	return lock != nil && t.description.searchFor(lock).HeldBy(t.pid)
}

// call describes the request for an observer.
func (r *request) call(typ table.Type) Call {
	return Call{Taker: r.taker, Thread: r.thread, Request: table.Request{Range: r.at, Type: typ}, Yield: r.yield}
}

// reportRestoredUses tells the observer of the locks by which a database is in use, and which an earlier server has granted.
func (f *file) reportRestoredUses() {
	var uses []table.Range
	switch page := f.LockPage(); {
	case f.mode == ownership.SQLite && page != 0:
		uses = []table.Range{page.Shared(), page.Reserved()}
	case f.mode == ownership.SQLite:
		uses = []table.Range{dblocks.ConnectionByte}
	case dblocks.IsLMDBLockName(f.name()):
		uses = []table.Range{dblocks.LMDBUserByte}
	}
	if len(uses) == 0 {
		return
	}
	for _, lock := range f.Held() {
		t, state := f.m.takerOfLock(&lock)
		for _, at := range uses {
			if state == active && lock.Covers(at) {
				f.observer.Granted(Call{Taker: t, Request: table.Request{Range: at, Type: lock.Type}, Yield: func() {}})
			}
		}
	}
}

// reportHeldUp follows a refusal, or precedes a wait.
func (r *request) reportHeldUp(ctx context.Context, typ table.Type) {
	r.logHint(ctx, typ)
	if !r.file.observer.NeedsBlocker() {
		return
	}
	if blocker, _ := r.blockingTaker(ctx, typ); blocker != nil {
		r.file.observer.HeldUp(r.call(typ), blocker)
	}
}

// blockingTaker returns the taker of this mount whose lock is in a request's way, with that lock. If
// there is none, or the query fails, the taker is nil.
func (r *request) blockingTaker(ctx context.Context, typ table.Type) (*taker, *table.Lock) {
	blocker, _ := r.taker.owner.QueryWith(ctx, table.Request{Range: r.at, Type: typ}, table.LockOptions{Scope: r.scope})
	if blocker == nil || blocker.Mount != r.m.config.Mount.Dev {
		return nil, nil
	}
	holder, _ := r.m.takerOfLock(blocker)
	return holder, blocker
}

// noObserver stands in for a nil one.
type noObserver struct{}

func (noObserver) WatchFile(File) FileObserver  { return noObserver{} }
func (noObserver) Calling(Call)                 {}
func (noObserver) Granted(Call)                 {}
func (noObserver) NeedsBlocker() bool           { return false }
func (noObserver) HeldUp(Call, Taker)           {}
func (noObserver) UsesInheritedConnection(Call) {}
func (noObserver) Closing(Close)                {}
func (noObserver) TakerEnded(Taker)             {}
func (noObserver) Released()                    {}
