package locks

import (
	"context"
	"log/slog"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs/internal/locks/ownership"
	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/hosting"
	"github.com/rlfs/rlfs/internal/ledger"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/shm"
)

// A call is one lock request on its way through the table.
type call struct {
	*description
	m     *Manager
	taker *taker
	table shm.Host
	at    shm.Range
	scope hosting.Scope
	yield func()
	slept time.Time
}

func rangeOf(in *fuse.LkIn) shm.Range {
	return shm.Range{Start: int64(in.Lk.Start), End: int64(in.Lk.End)}
}

// begin returns a nil call if the file has no table and the request needs none.
func (m *Manager) begin(ctx context.Context, in *fuse.LkIn, d *description, takes bool) (*call, error) {
	f, open := d.file, shm.FindFile
	if takes {
		open = shm.OpenFile
	}
	if err := m.Settle(ctx, f.node); err != nil {
		return nil, err
	}
	table, err := m.tableOf(ctx, f, d.handle.FD(), open)
	if err == shm.ErrNoTable {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	c := &call{description: d, m: m, table: table, at: rangeOf(in), taker: m.enlist(in, d, table)}
	defer f.mu.Unlock()
	before := f.mode
	c.scope, f.mode = m.Rules.Decide(f.mode, &ownership.Request{
		Range: c.at, Flock: isFlock(in), Takes: takes,
		Path: func() string { return m.nameOf(f) }, Idle: func() bool { return f.calls == 0 && table.Empty() },
	})
	if f.mode != before {
		m.save(f, func(r *ledger.File) { r.Owner = uint8(f.mode) })
	}
	if asked := c.taker.asked; takes && (asked == nil || c.at.Start < asked.Start || c.at.End > asked.End) {
		c.taker.asked = new(c.at)
		if asked != nil {
			*c.taker.asked = shm.Range{Start: min(asked.Start, c.at.Start), End: max(asked.End, c.at.End)}
		}
	}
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

// Lock implements device.Locker.
func (m *Manager) Lock(ctx context.Context, in *fuse.LkIn, wait bool, yield func()) fuse.Status {
	d, err := m.describe(in.Fh)
	if err != nil {
		return m.status(err, nil)
	}
	typ := shm.Type(in.Lk.Typ)
	c, err := m.begin(ctx, in, d, typ != shm.Unlock)
	if c == nil {
		return m.status(err, d.file)
	}
	defer c.end()
	c.yield = yield
	if isFlock(in) {
		err = c.flock(ctx, typ, wait)
	} else {
		err = c.set(ctx, typ, wait)
	}
	if err == nil && typ != shm.Unlock {
		m.Grants.Add(1)
		c.refresh()
	} else if door.Blocker(err) != nil {
		c.hint(ctx, typ)
	}
	if m.OnWait != nil && !c.slept.IsZero() {
		m.OnWait(time.Since(c.slept))
	}
	code := m.status(err, d.file)
	if m.Log.Enabled(ctx, slog.LevelDebug) {
		m.Log.Debug("lock", "path", m.pathOf(d.file), "pid", c.taker.pid, "type", typ.String(),
			"start", c.at.Start, "length", c.at.Len(), "flock", isFlock(in), "result", code.String())
	}
	return code
}

func (c *call) set(ctx context.Context, typ shm.Type, wait bool) error {
	request := shm.Request{Range: c.at, Type: typ, Wait: wait, Fair: c.m.Fair, Detect: c.m.Detect}
	terms := hosting.Terms{Scope: c.scope}
	if typ != shm.Write && (c.m.Remote || c.file.shared.Load()) {
		// Pages that a mapping has changed must be in the backing file before the lock goes.
		c.m.Files.WriteBack(c.handle, c.yield)
	}
	if typ == shm.Unlock {
		return c.m.release(c.file, c.taker, c.at, c.scope, func() error { return c.taker.Lock(ctx, request, terms) })
	}
	if c.m.mirrors(c.file) {
		terms.Admit = func(grant func() error) error { return c.grantMirrored(request, grant) }
	}
	if wait {
		terms.Sleeps = func() {
			c.yield()
			if c.slept.IsZero() {
				c.slept = time.Now()
				c.hint(ctx, typ)
			}
		}
	}
	return door.Lock(ctx, func() error { return c.taker.Lock(ctx, request, terms) })
}

// refresh shows a new holder all that the last one did, which may not have been through this mount.
func (c *call) refresh() {
	m, f := c.m, c.file
	c.table.Sync(func() {
		if c.table.Others() {
			if !f.shared.Swap(true) {
				m.save(f, func(r *ledger.File) { r.Shared = true })
			}
			m.Files.Doubt(c.handle)
		}
	})
	m.refresh(c.description, c.yield)
}

func (m *Manager) refresh(d *description, yield func()) {
	if f := d.file; m.Remote {
		refreshBacking(d.handle.FD(), f.place.Filesystem)
		m.Files.Doubt(d.handle)
	} else if f.place.Way == door.Joined && !m.mirrors(f) {
		_ = door.Send(d.handle.FD(), door.BeneathIoctl, &door.Beneath{Do: door.Refresh})
	}
	m.Files.Refresh(d.handle, yield)
}

// refreshBacking does for a backing FUSE filesystem what NFS and CephFS do themselves
// when they grant a lock: it drops what this host has cached of the file.
func refreshBacking(fd int, filesystem int64) {
	if filesystem == unix.FUSE_SUPER_MAGIC {
		_ = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t))
		_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED)
	}
}

// flock follows Linux in giving up a shared lock that cannot be upgraded at
// once, so that two upgraders do not wait for each other.
func (c *call) flock(ctx context.Context, typ shm.Type, wait bool) error {
	c.file.mu.Lock()
	upgrade := c.shared && typ == shm.Write
	c.file.mu.Unlock()
	err := c.set(ctx, typ, wait && !upgrade)
	if upgrade && refused(err) {
		_ = c.set(ctx, shm.Unlock, false)
		c.setShared(false)
		if wait {
			err = c.set(ctx, typ, true)
		}
	}
	if err == nil {
		c.setShared(typ == shm.Read)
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
	typ := shm.Type(in.Lk.Typ)
	c, err := m.begin(ctx, in, d, false)
	if c != nil {
		defer c.end()
		blocker, err = c.query(ctx, typ)
	}
	if err == nil && typ != shm.Unlock && m.mirrors(d.file) {
		var outside *shm.Lock
		outside, err = m.queryKernel(d, typ, rangeOf(in))
		blocker = mirror.Lowest(blocker, outside)
	}
	out.Lk = fuse.FileLock{Typ: unix.F_UNLCK}
	if blocker != nil {
		out.Lk = fuse.FileLock{Start: uint64(blocker.Start), End: uint64(blocker.End), Typ: uint32(blocker.Type), Pid: uint32(blocker.PID)}
	}
	return m.status(err, d.file)
}

func (c *call) query(ctx context.Context, typ shm.Type) (*shm.Lock, error) {
	if typ != shm.Unlock {
		return door.Query(ctx, func() (*shm.Lock, error) { return c.taker.Query(ctx, shm.Request{Range: c.at, Type: typ}, c.scope) })
	}
	// F_OFD_GETLK with F_UNLCK asks for the description's own lowest lock.
	held, err := c.table.Held(c.at, false)
	for i := range held {
		if l := &held[i]; l.Family == c.family && l.Group == c.taker.lockOwner {
			return l, err
		}
	}
	return nil, err
}
