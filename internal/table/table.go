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
	member *registry.Member
	run    *txn.Runner
	queue  queue.Queue
	post   wake.Post
	reaper reap.Reaper
	site   waits.Site
	host   hostState

	// Only transactions use these.
	plan   rules.Plan
	census rules.Census

	offers reap.Offers // only the patrol uses it
	notes  atomic.Pointer[Table]
	sweep  sync.Once // of the dead owners that a handover leaves
}

// A shared lets the cache count a table's references.
type shared struct{ *Table }

func (c shared) Retain() bool { return c.run.Retain() }

func (c shared) Release() { c.run.Release() }

var (
	tables  = registry.NewCache[shared]()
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
	return join(ctx, registry.Joining{File: file, Create: true, Vacant: vacant})
}

// FindFile is Find for such a file.
func FindFile(ctx context.Context, file backing.File) (*Table, error) {
	return join(ctx, registry.Joining{File: file, Vacant: vacant})
}

func join(parent context.Context, joining registry.Joining) (*Table, error) {
	file := &joining.File
	if known, found := tables.Get(file); found {
		if reopens.Add(1)%256 == 0 {
			registry.Sweep(file.Prefix, vacant)
		}
		return known.Table, nil
	} else if err := registry.CheckPrefix(file.Prefix); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(parent, txn.Patience, segment.ErrBusy)
	defer cancel()
	t, err := attach(ctx, joining)
	if err != nil && parent.Err() != nil {
		return nil, context.Cause(parent)
	}
	return t, tableError(registry.KeyOf(file), err)
}

func attach(ctx context.Context, joining registry.Joining) (*Table, error) {
	member, err := joining.Join(ctx)
	if err != nil {
		return nil, err
	}
	t, err := newTable(member)
	if err != nil {
		return nil, err
	}
	kept := shared{}
	if err = t.vet(ctx); err == nil {
		kept, err = tables.Put(&member.File, shared{t})
	}
	if kept.Table != t {
		t.Close()
	}
	if err != nil {
		return nil, err
	}
	registry.Sweep(member.File.Prefix, vacant)
	return kept.Table, nil
}

// vet checks all of a small table, and gives an idle one the file's present name.
func (t *Table) vet(ctx context.Context) error {
	const small = 1024
	var renamed bool
	steady, err := t.run.Peek(func(v *store.View) {
		renamed = v.H.Committed != 0 && v.H.Ranges == 0 && v.Slots() == 0
		if v.H.Top <= small {
			rules.Check(v)
		}
	})
	if !steady {
		return nil
	} else if path := t.member.File.Path; err == nil && renamed && path != nil {
		name, h := path(), t.run.Store.H
		_ = t.run.Update(ctx, 0, func() { h.PathLen = uint32(copy(h.Path[:], name)) })
	}
	return err
}

// newTable puts the rooms together around a member.
func newTable(m *registry.Member) (t *Table, err error) {
	t = &Table{member: m, census: rules.Census{}}
	t.run, err = txn.New(txn.Config{
		Name: m.Name, Memory: m.Segment, Session: m.Session, Alive: m.Alive,
		Recovered: t.recovered, Committed: t.post.Committed, Released: t.leave,
	})
	if err != nil {
		m.Leave()
		return nil, err
	}
	t.queue = queue.Queue{Store: &t.run.Store, Summon: t.post.Call}
	t.reaper = reap.Reaper{Judge: judgeOf(m), Run: t.run, Queue: &t.queue}
	t.post.Run, t.post.Patrol, t.post.Unheard = t.run, t.patrol, t.reaper.PassIfStopped
	t.site = waits.Site{Reaper: &t.reaper, Address: waits.Address{Dev: m.File.Dev, Ino: m.File.Ino, Name: m.Named}}
	t.post.Inbox.Record = t.recordOf(Identity{PID: self()})
	t.site.Clerk.Record = t.post.Inbox.Record
	return t, nil
}

func judgeOf(m *registry.Member) reap.Judge {
	return reap.Judge{Session: m.Session, Alive: m.Alive, Ino: m.File.Ino}
}

// vacant reports whether nothing alive is in a table.
func vacant(m *registry.Member) (bool, error) {
	entries, err := txn.Scan(m.Segment)
	judge := judgeOf(m)
	return len(judge.Living(entries)) == 0, err
}

// recovered has each waiter look again, since the offers went with the dead holder of the mutex.
func (t *Table) recovered() {
	for _, n := range t.queue.All() {
		t.post.CallAgain(n)
	}
	t.queue.OfferAll()
}

// Close undoes one Open, Find or Inspect. Owners keep the table open for as
// long as they last. The last user removes it, at once unless it is opened again and again.
func (t *Table) Close() { t.run.Release() }

func (t *Table) leave() {
	tables.Remove(&t.member.File, shared{t})
	if internal := []layout.ID{t.post.Inbox.ID, t.site.Clerk.ID}; internal[0]|internal[1] != 0 {
		// If the mutex is not to be had, the records are a dead session's.
		_ = t.run.Update(context.Background(), 0, func() { t.reaper.Drop(internal[0]); t.reaper.Drop(internal[1]) })
	}
	t.run.Shut()
	t.member.Leave()
	if notes := t.notes.Load(); notes != nil {
		notes.Close()
	}
}

// openNotes returns the table of notes, which stays open for as long as t does.
func (t *Table) openNotes(ctx context.Context) (*waits.Site, error) {
	if t.notes.Load() == nil {
		notes, err := Open(ctx, registry.NotesKey(t.member.File.Prefix, t.member.Group), "")
		if err != nil {
			return nil, err
		} else if !t.notes.CompareAndSwap(nil, notes) {
			notes.Close()
		}
	}
	return &t.notes.Load().site, nil
}

// visit opens another table of t's prefix, or returns nil.
func (t *Table) visit(at waits.Address) *waits.Site {
	other, err := Inspect(registry.Key{Prefix: t.member.File.Prefix, Dev: at.Dev, Ino: at.Ino}.Named(at.Name))
	if err != nil {
		return nil
	}
	other.site.Address = at
	return &other.site
}
