package table

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/queue"
	"github.com/rlfs/rlfs/internal/table/reap"
	"github.com/rlfs/rlfs/internal/table/registry"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
	"github.com/rlfs/rlfs/internal/table/waits"
	"github.com/rlfs/rlfs/internal/table/wake"
)

var (
	// ErrNoTable says that a file has no table, and so no locks.
	ErrNoTable = registry.ErrNoTable
	// ErrVersion is the cause of the error for a table in another format.
	ErrVersion = registry.ErrVersion
	// ErrForeign is the cause of the error for an object that does not begin as a table does.
	ErrForeign = registry.ErrForeign
)

// Table is this process's hold on the lock table of one file.
type Table struct {
	member     *registry.Member
	runner     *txn.Runner
	queue      queue.Queue
	notifier   wake.Notifier
	reaper     reap.Reaper
	waitTable  waits.Table
	mountState mountState

	// Only transactions use these.
	plan        rules.Plan
	ownerCounts rules.OwnerCounts

	offers    reap.Offers // only the patrol uses it
	waitEdges atomic.Pointer[Table]
	sweep     sync.Once // of the dead owners that a handover leaves
}

// A cachedTable lets the cache count a table's references.
type cachedTable struct{ *Table }

func (c cachedTable) Retain() bool { return c.runner.Retain() }

func (c cachedTable) Release() { c.runner.Release() }

var (
	tables  = registry.NewCache[cachedTable]()
	reopens atomic.Uint32
)

// Open joins the file's table, making it if need be. path is what listings
// show for the file when they find no better name.
func Open(ctx context.Context, key Key, path string) (*Table, error) {
	return OpenFile(ctx, backing.File{Prefix: key.Prefix, Dev: key.Dev, Ino: key.Ino, Path: func() string { return path }})
}

// Find joins the file's table, or returns [ErrNoTable].
func Find(ctx context.Context, key Key) (*Table, error) {
	return FindFile(ctx, backing.File{Prefix: key.Prefix, Dev: key.Dev, Ino: key.Ino})
}

// OpenFile is Open for a file that can be told from earlier ones with its inode number.
func OpenFile(ctx context.Context, file backing.File) (*Table, error) {
	return join(ctx, registry.JoinRequest{File: file, Create: true, IsUnused: isUnused})
}

// FindFile is Find for such a file.
func FindFile(ctx context.Context, file backing.File) (*Table, error) {
	return join(ctx, registry.JoinRequest{File: file, IsUnused: isUnused})
}

func join(parent context.Context, joining registry.JoinRequest) (*Table, error) {
	file := &joining.File
	if known, found := tables.Get(file); found {
		if reopens.Add(1)%256 == 0 {
			registry.Sweep(file.Prefix, isUnused)
		}
		return known.Table, nil
	}
	if err := registry.CheckPrefix(file.Prefix); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(parent, txn.RequestTimeout, segment.ErrBusy)
	defer cancel()
	t, err := attach(ctx, joining)
	if err != nil && parent.Err() != nil {
		return nil, context.Cause(parent)
	}
	return t, tableError(registry.KeyOf(file), err)
}

func attach(ctx context.Context, joining registry.JoinRequest) (*Table, error) {
	member, err := joining.Join(ctx)
	if err != nil {
		return nil, err
	}
	t, err := newTable(member)
	if err != nil {
		return nil, err
	}
	kept := cachedTable{}
	if err = t.checkAtJoin(ctx); err == nil {
		kept, err = tables.Put(&member.File, cachedTable{t})
	}
	if kept.Table != t {
		t.Close()
	}
	if err != nil {
		return nil, err
	}
	registry.Sweep(member.File.Prefix, isUnused)
	return kept.Table, nil
}

// checkAtJoin checks all of a small table, and gives an idle one the file's present name.
func (t *Table) checkAtJoin(ctx context.Context) error {
	const small = 1024
	var renamed bool
	steady, err := t.runner.TryView(func(v *store.View) {
		renamed = v.Header.Committed != 0 && v.Header.Ranges == 0 && v.Slots() == 0
		if v.Header.Top <= small {
			rules.Check(v)
		}
	})
	if !steady {
		return nil
	}
	if path := t.member.File.Path; err == nil && renamed && path != nil {
		name := path()
		h := t.runner.Store.Header
		_ = t.runner.Update(ctx, 0, func() { h.PathLen = uint32(copy(h.Path[:], name)) })
	}
	return err
}

// newTable puts the rooms together around a member.
func newTable(m *registry.Member) (t *Table, err error) {
	t = &Table{member: m, ownerCounts: rules.OwnerCounts{}}
	t.runner, err = txn.New(txn.Config{
		Name: m.Name, Memory: m.Segment, Session: m.Session, Alive: m.Alive,
		Recovered: t.recovered, Committed: t.notifier.Committed, Released: t.leave,
	})
	if err != nil {
		m.Leave()
		return nil, err
	}
	t.queue = queue.Queue{Store: &t.runner.Store, Notify: t.notifier.Notify}
	t.reaper = reap.Reaper{Checker: checkerOf(m), Runner: t.runner, Queue: &t.queue}
	t.notifier.Runner = t.runner
	t.notifier.PeriodicCheck = t.periodicCheck
	t.notifier.NoListener = t.reaper.SkipIfStopped
	t.waitTable = waits.Table{Reaper: &t.reaper, ID: waits.TableID{Dev: m.File.Dev, Ino: m.File.Ino, Name: m.NameIndex}}
	t.notifier.Inbox.Record = t.recordOf(Identity{PID: self()})
	t.waitTable.InternalOwner.Record = t.notifier.Inbox.Record
	return t, nil
}

func checkerOf(m *registry.Member) reap.Checker {
	return reap.Checker{Session: m.Session, Alive: m.Alive, Ino: m.File.Ino}
}

// isUnused reports whether nothing alive is in a table.
func isUnused(m *registry.Member) (bool, error) {
	entries, err := txn.Scan(m.Segment)
	judge := checkerOf(m)
	return len(judge.Living(entries)) == 0, err
}

// recovered has each waiter look again, since the offers went with the dead holder of the mutex.
func (t *Table) recovered() {
	for _, n := range t.queue.All() {
		t.notifier.NotifyAfterRecovery(n)
	}
	t.queue.OfferAll()
}

// Close undoes one Open, Find or Inspect. Owners keep the table open for as
// long as they last. The last user removes it, at once unless it is opened again and again.
func (t *Table) Close() { t.runner.Release() }

func (t *Table) leave() {
	tables.Remove(&t.member.File, cachedTable{t})
	if internal := []layout.ID{t.notifier.Inbox.ID, t.waitTable.InternalOwner.ID}; internal[0]|internal[1] != 0 {
		// If the mutex is not to be had, the records are a dead session's.
		_ = t.runner.Update(context.Background(), 0, func() { t.reaper.Drop(internal[0]); t.reaper.Drop(internal[1]) })
	}
	t.runner.Shut()
	t.member.Leave()
	if notes := t.waitEdges.Load(); notes != nil {
		notes.Close()
	}
}

// openWaitEdges returns the table of notes, which stays open for as long as t does.
func (t *Table) openWaitEdges(ctx context.Context) (*waits.Table, error) {
	if t.waitEdges.Load() == nil {
		notes, err := Open(ctx, registry.WaitEdgesKey(t.member.File.Prefix, t.member.Group), "")
		if err != nil {
			return nil, err
		}
		if !t.waitEdges.CompareAndSwap(nil, notes) {
			notes.Close()
		}
	}
	return &t.waitEdges.Load().waitTable, nil
}

// inspectOther opens another table of t's prefix, or returns nil.
func (t *Table) inspectOther(at waits.TableID) *waits.Table {
	other, err := Inspect(registry.Key{Prefix: t.member.File.Prefix, Dev: at.Dev, Ino: at.Ino}.Named(at.Name))
	if err != nil {
		return nil
	}
	other.waitTable.ID = at
	return &other.waitTable
}
