package locks

import (
	"context"
	"log/slog"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/proc"
	"github.com/rlfs/rlfs/shm"
)

// A taker is one process, with one lock_owner, locking through one description.
type taker struct {
	owner     *shm.Owner
	lockOwner uint64
	pid       int
	flock     bool
	lineage   lineage

	// These are guarded by file.mu.
	calls   int
	retired bool // its process has closed a descriptor, and may be gone
	flushed bool
}

// A call is one lock request on its way through the table.
type call struct {
	*description
	m       *Manager
	taker   *taker
	table   *shm.Table
	request shm.Request
	hooks   shm.Hooks
	yield   func()
	slept   time.Time
}

// begin returns a nil call if the file has no table and the request needs none.
func (m *Manager) begin(ctx context.Context, in *fuse.LkIn, d *description, create bool) (*call, error) {
	f := d.file
	if err := m.Settle(ctx, f.node); err != nil {
		return nil, err
	}
	table, err := m.tableOf(ctx, f, create)
	if err == shm.ErrNoTable {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	c := &call{description: d, m: m, table: table}
	c.request = shm.Request{
		Range: shm.Range{Start: int64(in.Lk.Start), End: int64(in.Lk.End)}, Type: shm.Type(in.Lk.Typ),
		Fair: m.Fair, Detect: m.Detect, Thread: int32(in.Pid), Hooks: &c.hooks,
	}
	if in.Pid == 0 { // a process that this pid namespace cannot see
		c.request.Thread = -1
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if c.taker = d.takerOf(in); c.taker == nil {
		kin := len(d.takers) > 0
		f.mu.Unlock()
		fresh := m.newTaker(in, d, table, kin)
		ofd := d.handle.Direct() && !fresh.flock && callsOFD(int(in.Pid))
		f.mu.Lock()
		if ofd {
			if f.ofd == nil {
				f.ofd = map[uint64]bool{}
			}
			f.ofd[in.Owner], d.ofd = true, in.Owner
		}
		if c.taker = d.takerOf(in); c.taker == nil {
			c.taker, d.takers = fresh, append(d.takers, fresh)
		} else {
			fresh.owner.Close()
		}
	}
	c.chooseScope(create)
	c.taker.calls++
	f.calls++
	return c, nil
}

func (c *call) end() {
	c.file.mu.Lock()
	c.taker.calls--
	c.file.calls--
	c.file.mu.Unlock()
	if n := c.table.Reaped(); n > 0 {
		c.m.Reaped.Add(uint64(n))
	}
}

// takerOf needs file.mu. An unlock or a query carries no pid.
func (d *description) takerOf(in *fuse.LkIn) *taker {
	for _, t := range d.takers {
		if t.lockOwner == in.Owner && t.flock == (in.LkFlags&fuse.LK_FLOCK != 0) && !t.retired && (in.Lk.Pid == 0 || int(in.Lk.Pid) == t.pid) {
			return t
		}
	}
	return nil
}

// newTaker reads /proc, so no mutex may be held. Only a description with kin,
// that is other takers, can have locks to inherit.
func (m *Manager) newTaker(in *fuse.LkIn, d *description, table *shm.Table, kin bool) *taker {
	t := &taker{lockOwner: in.Owner, pid: int(in.Lk.Pid), flock: in.LkFlags&fuse.LK_FLOCK != 0}
	if t.pid == 0 {
		t.pid = proc.Of(int(in.Pid))
	}
	if kin && !t.flock {
		t.lineage = lineageOf(t.pid, m.pids.limit)
	}
	t.owner = table.NewOwner(shm.Identity{
		PID: t.pid, UID: in.Uid, Handle: uint32(in.Fh), Mount: uint32(m.Dev), Group: in.Owner, Family: d.family, Flock: t.flock,
	})
	return t
}

// chooseScope needs file.mu. A file keeps its mode for as long as it has locks.
func (c *call) chooseScope(locking bool) {
	f, rules := c.file, &c.m.Rules
	if c.taker.flock {
		c.request.Scope = modeDescription
		return
	}
	if mayChange := f.mode != rules.fallback || len(rules.globs) > 0; f.mode == 0 || locking && mayChange && f.calls == 0 && c.table.Empty() {
		f.mode = rules.modeOf(func() string { return c.m.Files.Path(f.node) })
	}
	// SQLite locks through one connection's descriptor and unlocks through another's.
	if locking && f.mode == modeAuto && c.request.Range == sqliteShared {
		f.mode = modeProcess
	}
	if c.request.Scope = f.mode; f.mode == modeAuto {
		c.hooks.Mark = c.m.pids.last
		if len(c.taker.lineage.births) > 0 {
			c.hooks.Inherits = c.taker.lineage.inherits
		}
	}
}

// Lock implements device.Locker.
func (m *Manager) Lock(ctx context.Context, in *fuse.LkIn, wait bool, yield func()) fuse.Status {
	d, err := m.describe(in.Fh)
	if err != nil {
		return m.status(err, nil)
	}
	c, err := m.begin(ctx, in, d, in.Lk.Typ != unix.F_UNLCK)
	if c == nil {
		return m.status(err, d.file)
	}
	defer c.end()
	c.yield = yield
	if c.taker.flock {
		err = c.flock(ctx, wait)
	} else {
		err = c.lock(ctx, wait)
	}
	if err == nil && c.request.Type != shm.Unlock {
		m.Grants.Add(1)
		// Whoever had the lock before may have written without this mount's knowledge.
		if invalidate := func() { m.Invalidate(d.file.node, d.handle.Cached()) }; m.Mirror {
			invalidate()
		} else {
			c.table.Sync(invalidate)
		}
	}
	if m.OnWait != nil && !c.slept.IsZero() {
		m.OnWait(time.Since(c.slept))
	}
	code := m.status(err, d.file)
	if m.Log.Enabled(ctx, slog.LevelDebug) {
		m.Log.Debug("lock", "path", m.pathOf(d.file), "pid", c.taker.pid, "type", c.request.Type.String(),
			"start", c.request.Start, "length", c.request.Len(), "flock", c.taker.flock, "result", code.String())
	}
	return code
}

func (c *call) sleeps() {
	if c.yield(); c.slept.IsZero() {
		c.slept = time.Now()
	}
}

func (c *call) lock(ctx context.Context, wait bool) error {
	if c.request.Wait = wait; wait {
		c.hooks.Sleeps = c.sleeps
	}
	if c.file.mirror != nil {
		return c.lockMirrored(ctx)
	}
	return c.lockTable(ctx)
}

func (c *call) lockTable(ctx context.Context) error {
	return door.Lock(ctx, func() error { return c.taker.owner.Lock(ctx, c.request) })
}

// flock follows Linux in giving up a shared lock that cannot be upgraded at
// once, so that two upgraders do not wait for each other.
func (c *call) flock(ctx context.Context, wait bool) error {
	c.file.mu.Lock()
	upgrade := c.shared && c.request.Type == shm.Write
	c.file.mu.Unlock()
	err := c.lock(ctx, wait && !upgrade)
	if upgrade && (door.Blocker(err) != nil || err == errRemote) {
		c.request.Type = shm.Unlock
		_ = c.lock(ctx, false)
		c.setShared(false)
		if c.request.Type = shm.Write; wait {
			err = c.lock(ctx, true)
		}
	}
	if err == nil {
		c.setShared(c.request.Type == shm.Read)
	}
	return err
}

func (c *call) setShared(shared bool) {
	c.file.mu.Lock()
	defer c.file.mu.Unlock()
	c.shared = shared
}

// Query implements device.Locker.
func (m *Manager) Query(ctx context.Context, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	d, err := m.describe(in.Fh)
	if err != nil {
		return m.status(err, nil)
	}
	var blocker *shm.Lock
	c, err := m.begin(ctx, in, d, false)
	if c != nil {
		defer c.end()
		blocker, err = c.query(ctx)
	}
	if err == nil && m.Mirror && in.Lk.Typ != unix.F_UNLCK {
		blocker, err = m.queryMirror(d, in, blocker)
	}
	out.Lk = fuse.FileLock{Typ: unix.F_UNLCK}
	if blocker != nil {
		out.Lk = fuse.FileLock{Start: uint64(blocker.Start), End: uint64(blocker.End), Typ: uint32(blocker.Type), Pid: uint32(blocker.PID)}
	}
	return m.status(err, d.file)
}

func (c *call) query(ctx context.Context) (*shm.Lock, error) {
	if c.request.Type == shm.Unlock {
		return c.ownLock(ctx)
	}
	return door.Query(ctx, func() (*shm.Lock, error) { return c.taker.owner.Query(ctx, c.request) })
}

// ownLock answers F_OFD_GETLK with F_UNLCK, which asks for the description's own lowest lock.
func (c *call) ownLock(ctx context.Context) (lowest *shm.Lock, err error) {
	held, err := c.table.Held(ctx, c.request.Range, false)
	for i := range held {
		if l := &held[i]; l.Family == c.family && l.Group == c.taker.lockOwner && (lowest == nil || l.Start < lowest.Start) {
			lowest = l
		}
	}
	return lowest, err
}
