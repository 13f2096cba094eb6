package table

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table/backoff"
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

	load      backoff.Load // the runner's local mutex guards its count of grants
	offers    reap.Offers  // only the periodic check uses it
	waitEdges atomic.Pointer[Table]
	sweep     sync.Once // of the dead owners that a handover leaves
}

// A cachedTable lets registry.Cache count a table's references.
type cachedTable struct{ *Table }

func (c cachedTable) Retain() bool { return c.runner.Retain() }

func (c cachedTable) Release() { c.runner.Release() }

var (
	tables  = registry.NewCache[cachedTable](registry.TableLinger)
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

// NewAnonymous returns a table that only this process can reach. It needs nothing of /dev/shm.
func NewAnonymous() (*Table, error) {
	member, err := registry.NewAnonymous()
	if err != nil {
		return nil, fmt.Errorf("make a lock table in this process's memory: %w: %w", err, unix.ENOLCK)
	}
	return newTable(member)
}

// join returns the table that this process has for the file already, or else attaches to it.
func join(parent context.Context, joining registry.JoinRequest) (*Table, error) {
	file := &joining.File
	if known, found := tables.Get(file); found {
		// A program that only ever reopens one file still does its share of tidying up.
		count := reopens.Add(1)
		if count%256 == 0 {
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

// attach joins a file's table, and enters it in the cache. If another goroutine was quicker, it
// returns that one's.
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

// checkAtJoin verifies all of a small table, so that damage shows before anyone relies on it. It
// also gives an idle table the file's present name.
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

// newTable puts the parts of a table together around a membership, which it takes over.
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

// isUnused reports whether a table has nothing of a living owner.
func isUnused(m *registry.Member) (bool, error) {
	entries, err := txn.Scan(m.Segment)
	judge := checkerOf(m)
	return len(judge.Living(entries)) == 0, err
}

// recovered runs within the transaction that follows a recovery. Offers and notifications are not
// recovered, so it has each waiter look again.
func (t *Table) recovered() {
	for _, n := range t.queue.All() {
		t.notifier.NotifyAfterRecovery(n)
	}
	t.queue.OfferAll()
}

// Close undoes one Open, Find or Inspect. Owners keep the table open for as
// long as they last. The last user removes it, at once unless it is opened again and again.
func (t *Table) Close() { t.runner.Release() }

// leave runs when the last reference to the table has gone.
func (t *Table) leave() {
	tables.Remove(&t.member.File, cachedTable{t})
	inbox := t.notifier.Inbox.ID
	internalOwner := t.waitTable.InternalOwner.ID
	if inbox != 0 || internalOwner != 0 {
		// If the mutex is not to be had, the records are a dead session's, which others reap.
		_ = t.runner.Update(context.Background(), 0, func() {
			t.reaper.Drop(inbox)
			t.reaper.Drop(internalOwner)
		})
	}
	t.runner.Shut()
	t.member.Leave()
	if edges := t.waitEdges.Load(); edges != nil {
		edges.Close()
	}
}

// openWaitEdges returns the table of wait edges, which stays open for as long as t does.
func (t *Table) openWaitEdges(ctx context.Context) (*waits.Table, error) {
	if t.member.IsAnonymous() {
		return &t.waitTable, nil // no wait in another table can depend on one here
	}
	if t.waitEdges.Load() == nil {
		edges, err := Open(ctx, registry.WaitEdgesKey(t.member.File.Prefix, t.member.Group), "")
		if err != nil {
			return nil, err
		}
		if !t.waitEdges.CompareAndSwap(nil, edges) {
			edges.Close()
		}
	}
	return &t.waitEdges.Load().waitTable, nil
}

// inspectOther opens another table of t's prefix for a deadlock search, or returns nil.
func (t *Table) inspectOther(at waits.TableID) *waits.Table {
	other, err := Inspect(registry.Key{Prefix: t.member.File.Prefix, Dev: at.Dev, Ino: at.Ino}.Named(at.Name))
	if err != nil {
		return nil
	}
	other.waitTable.ID = at
	return &other.waitTable
}
