package shm

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/shm/internal/crash"
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/live"
	"github.com/rlfs/rlfs/shm/internal/segment"
	"github.com/rlfs/rlfs/shm/internal/store"
)

// ErrNoTable says that a file has no table, and so no locks.
var ErrNoTable = errors.New("the file has no lock table")

// checkOnJoin is the size, in records, up to which joining a table checks all of it.
const checkOnJoin = 1024

// Table is this process's hold on the lock table of one file.
type Table struct {
	key     Key
	name    string
	session *live.Session
	seg     *segment.Segment
	joined  bool         // false for Inspect
	refs    atomic.Int32 // the memory stays mapped while this is above 0
	// foreign counts the times that another process was seen to have used the
	// table, and synced is its value as of the last finished Sync.
	foreign, synced atomic.Uint64
	syncing         sync.Mutex
	reaped          atomic.Int64 // see Reaped

	contend chan struct{} // held by the one goroutine that sleeps on the shared mutex
	listen  chan struct{} // held by the one waiter that sleeps on the bell
	// inspected is when a listener last ran inspect. listen guards it.
	inspected time.Time

	// mu is taken before the shared mutex, and never held while sleeping on
	// that. It guards what follows, and the mutable fields of Owner and waiter.
	mu       sync.Mutex
	st       store.Store
	unmapped bool
	lastTxn  uint64
	deferred []func() // changes that met a stopped holder of the mutex
	plan     plan
	woken    []*waiter // to wake, and
	rung     []*uint32 // futexes to wake, once the mutex is released
	waiters  map[layout.ID]*waiter
	groups   map[uint64]int // how many of this process's owners have each Group,
	families map[uint64]int // and each Family
	bell     layout.ID      // this session's internal owner for waits,
	keeper   layout.ID      // and the one for accesses and notes
	notes    *Table
}

// A slot serializes joining and leaving one name within this process, whose
// anchor is one bit however many goroutines use the table.
type slot struct {
	turn  chan struct{}
	users int // guarded by slots
	table *Table
}

var slots = struct {
	sync.Mutex
	of map[string]*slot
}{of: map[string]*slot{}}

// withSlot runs work alone among those for the same name.
func withSlot(ctx context.Context, name string, work func(s *slot, count int) error) error {
	slots.Lock()
	s := slots.of[name]
	if s == nil {
		s = &slot{turn: make(chan struct{}, 1)}
		slots.of[name] = s
	}
	s.users++
	count := len(slots.of)
	slots.Unlock()
	defer func() {
		slots.Lock()
		defer slots.Unlock()
		if s.users--; s.users == 0 && s.table == nil {
			delete(slots.of, name)
		}
	}()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
		return work(s, count)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Open joins the file's table, making it if need be. path is what listings
// show for the file when they find no better name.
func Open(ctx context.Context, key Key, path string) (*Table, error) {
	sweepOnce(key.Prefix)
	t, err := join(ctx, key, &path)
	if err == nil && t.Path() != path[:min(len(path), len(t.st.H.Path))] {
		// An idle table may be left from an earlier file with this inode number.
		_ = t.update(ctx, 0, func() {
			if h := t.st.H; h.Ranges == 0 {
				h.PathLen = uint32(copy(h.Path[:], path))
			}
		})
	}
	return t, err
}

// Find joins the file's table, or returns [ErrNoTable].
func Find(ctx context.Context, key Key) (*Table, error) { return join(ctx, key, nil) }

func newTable(key Key) (*Table, error) {
	if err := checkPrefix(key.Prefix); err != nil {
		return nil, err
	}
	t := &Table{key: key, name: key.String(), contend: make(chan struct{}, 1), listen: make(chan struct{}, 1)}
	t.refs.Store(1)
	var err error
	if t.session, err = live.Own(); err != nil {
		return nil, t.fail(err)
	}
	return t, nil
}

func (t *Table) fail(cause error) error { return &tableError{t.name, cause} }

func join(parent context.Context, key Key, path *string) (*Table, error) {
	t, err := newTable(key)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(parent, patience, segment.ErrBusy)
	defer cancel()
	var found *Table
	err = withSlot(ctx, t.name, func(s *slot, count int) error {
		if old := s.table; old != nil {
			// Even from 0: the closer has yet to get its turn, and will see this.
			old.refs.Add(1)
			found = old
			return nil
		} else if count > maxTables {
			return fmt.Errorf("this process has locks on %d files, which is the limit", maxTables)
		}
		if err := t.attach(ctx, path); err != nil {
			return err
		}
		s.table, found = t, t
		return nil
	})
	var described *tableError
	switch {
	case err == nil || err == ErrNoTable || errors.As(err, &described):
		return found, err
	case parent.Err() != nil:
		return nil, context.Cause(parent)
	}
	return nil, t.fail(err)
}

func (t *Table) attach(ctx context.Context, path *string) error {
	access, err := accessFromEnv()
	if err != nil {
		return err
	}
	for ctx.Err() == nil {
		gate, err := segment.Open(ctx, t.name, access, unix.LOCK_SH)
		created := err == unix.ENOENT
		if created && path == nil && !live.Anchored(t.name) {
			return ErrNoTable
		} else if created {
			gate, err = segment.Create(t.name, access, func(mem []byte) { t.format(mem, path) })
		}
		if err == unix.EEXIST {
			continue
		} else if err != nil {
			return err
		}
		err = t.admit(gate, created)
		gate.Leave()
		if err == nil {
			t.joined = true
			t.foreign.Add(1)
			return nil
		}
		gate.Unmap()
		if err != errUnready {
			return err
		}
		if _, err := t.collect(ctx, access, nil); err != nil {
			return err
		}
	}
	return context.Cause(ctx)
}

func (t *Table) format(mem []byte, path *string) {
	h, _ := layout.View(mem, 0)
	h.Magic, h.Version, h.Dev, h.Ino = layout.Magic, layout.Version, t.key.Dev, t.key.Ino
	h.Capacity, h.Top = layout.Fit(segment.InitialSize), 1
	if path != nil {
		h.PathLen = uint32(copy(h.Path[:], *path))
	}
}

var errUnready = errors.New("its creator did not finish it")

// admit makes this session a user of the table behind the gate.
func (t *Table) admit(gate *segment.Gate, created bool) (err error) {
	defer t.survive(&err, shield())
	if err := t.adopt(gate); err != nil {
		return err
	}
	h := t.st.H
	if created {
		// Nobody can have joined this table yet, so an anchor is for a deleted one.
		if live.Anchored(t.name) {
			_ = gate.Unlink()
			return segment.ErrDeleted
		}
		crash.Point("ready")
		h.Ready = 1
	} else if h.Ready != 1 {
		return errUnready
	} else if h.Top <= checkOnJoin {
		if _, err := t.peek(func(v *store.View) { t.checkAll(v) }); err != nil {
			return err
		}
	}
	if err := t.session.Anchor(t.name); err != nil {
		return err
	}
	crash.Point("anchor")
	if !gate.Linked() {
		t.session.Unanchor(t.name)
		return errUnready
	}
	return nil
}

// ErrVersion is the cause of the error for a table in another format.
var ErrVersion = errors.New("another version of rlfs made it")

// ErrForeign is the cause of the error for an object that does not begin as a table does.
var ErrForeign = errors.New("it is not a lock table, or its start is damaged: remove it once its users have closed the file")

// adopt vets the header and points t at the gate's memory.
func (t *Table) adopt(gate *segment.Gate) error {
	if gate.Size < 16 {
		return segment.ErrTruncated
	}
	h, _ := layout.View(gate.Memory(0), 0)
	capacity := atomic.LoadUint32(&h.Capacity)
	switch gate.Linked(); {
	case h.Magic != layout.Magic:
		return ErrForeign
	case h.Version != layout.Version:
		return fmt.Errorf("%w (format %d, not %d): use one version for all programs that lock this file", ErrVersion, h.Version, layout.Version)
	case gate.Size < layout.Size(capacity):
		return segment.ErrTruncated
	case h.Broken != 0 || h.Dev != t.key.Dev || h.Ino != t.key.Ino:
		return errDamaged
	}
	t.seg = gate.Segment
	t.st = store.Store{View: store.ViewOf(t.seg), Seg: t.seg}
	return nil
}

// retain keeps the table mapped until release, unless it is too late for that.
func (t *Table) retain() bool {
	for {
		if refs := t.refs.Load(); refs <= 0 {
			return false
		} else if t.refs.CompareAndSwap(refs, refs+1) {
			return true
		}
	}
}

// Close undoes one Open, Find or Inspect. Owners keep the table open for as
// long as they last. The last user removes it.
func (t *Table) Close() {
	if t.refs.Add(-1) != 0 {
		return
	}
	if !t.joined {
		t.unmap()
		return
	}
	_ = withSlot(context.Background(), t.name, func(s *slot, _ int) error {
		if s.table == t && t.refs.Load() == 0 {
			s.table = nil
			t.detach()
		}
		return nil
	})
}

func (t *Table) unmap() {
	t.mu.Lock()
	t.unmapped = true
	t.mu.Unlock()
	t.seg.Unmap()
}

func (t *Table) detach() {
	if t.bell != 0 || t.keeper != 0 {
		// If the mutex is not to be had, the records go when this process does.
		_ = t.update(context.Background(), 0, func() { t.dropOwner(t.bell); t.dropOwner(t.keeper) })
	}
	damaged := t.sound() != nil
	t.unmap()
	if t.notes != nil {
		t.notes.Close()
	}
	crash.Point("unanchor")
	t.session.Unanchor(t.name)
	// Of two last users that leave at once, at least one sees no anchor.
	if access, err := accessFromEnv(); err == nil && !live.Anchored(t.name) {
		ctx, cancel := context.WithTimeout(context.Background(), closing)
		defer cancel()
		// Its last user knows a wreck for a table, as nobody after it can.
		_, _ = t.collect(ctx, access, func(fault error) bool { return damaged && !errors.Is(fault, ErrVersion) })
	}
}

// Sync calls refresh if another process may have held a lock, and so changed
// the file, since refresh last ran. Nobody returns before it is done.
func (t *Table) Sync(refresh func()) {
	if t.synced.Load() == t.foreign.Load() {
		return
	}
	t.syncing.Lock()
	defer t.syncing.Unlock()
	if seen := t.foreign.Load(); seen != t.synced.Load() {
		refresh()
		t.synced.Store(seen)
	}
}

// Reaped returns how many dead owners this process has removed since the last call.
func (t *Table) Reaped() int {
	if t.reaped.Load() == 0 {
		return 0
	}
	return int(t.reaped.Swap(0))
}
