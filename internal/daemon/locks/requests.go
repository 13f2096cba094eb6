package locks

import (
	"context"
	"log/slog"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/daemon/locks/ownership"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/table"
)

// A call is one lock request on its way through the table.
type call struct {
	*description
	m       *Manager
	taker   *taker
	table   table.MountView
	at      table.Range
	scope   table.Scope
	yield   func()
	slept   time.Time
	retried bool         // see retryOnce
	claimed *dblocks.Use // the database that this request has taken for the mount
}

func rangeOf(in *fuse.LkIn) table.Range {
	return table.Range{Start: int64(in.Lk.Start), End: int64(in.Lk.End)}
}

// begin returns a nil call if the file has no table and the request needs none.
func (m *Manager) begin(ctx context.Context, in *fuse.LkIn, d *description, takes bool) (*call, error) {
	f := d.file
	open := table.FindFile
	if takes {
		open = table.OpenFile
	}
	if err := m.Settle(ctx, f.node); err != nil {
		return nil, err
	}
	tbl, err := m.tableOf(ctx, f, d.handle.FD(), open)
	if err == table.ErrNoTable {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	c := &call{description: d, m: m, table: tbl, at: rangeOf(in), taker: m.enlist(in, d, tbl)}
	defer f.mu.Unlock()
	before := f.mode
	c.scope, f.mode = m.Rules.Decide(f.mode, &ownership.Request{
		Range: c.at, Flock: isFlock(in), Takes: takes,
		Path: func() string { return m.nameOf(f) }, Idle: func() bool { return f.calls == 0 && tbl.Table().Empty() },
	})
	if f.mode != before {
		m.save(f, func(r *statelog.File) { r.Owner = uint8(f.mode) })
	}
	if asked := c.taker.asked; takes && (asked == nil || c.at.Start < asked.Start || c.at.End > asked.End) {
		c.taker.asked = new(c.at)
		if asked != nil {
			*c.taker.asked = table.Range{Start: min(asked.Start, c.at.Start), End: max(asked.End, c.at.End)}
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
	if n := c.table.Table().TakeReapedCount(); n > 0 {
		c.m.Reaped.Add(uint64(n))
	}
}

// Lock implements device.Locker.
func (m *Manager) Lock(ctx context.Context, in *fuse.LkIn, wait bool, yield func()) fuse.Status {
	d, err := m.describe(in.Fh)
	if err != nil {
		return m.status(err, nil)
	}
	typ := table.Type(in.Lk.Typ)
	c, err := m.begin(ctx, in, d, typ != table.Unlock)
	if c == nil {
		return m.status(err, d.file)
	}
	defer c.end()
	c.yield = yield
	if typ != table.Unlock {
		m.noteKind(d, c.at)
	}
	if isFlock(in) {
		err = c.flock(ctx, typ, wait)
	} else {
		err = c.set(ctx, typ, wait)
		for c.outlastedOwnLock(ctx, recheck.Blocker(err)) {
			err = c.set(ctx, typ, wait)
		}
	}
	if err == nil && typ != table.Unlock {
		m.Grants.Add(1)
		m.refresh(d, c.claimed != nil, yield)
		if c.claimed != nil {
			c.announceClaim()
		}
	} else if recheck.Blocker(err) != nil {
		c.hint(ctx, typ)
	}
	if m.OnWait != nil && !c.slept.IsZero() {
		m.OnWait(time.Since(c.slept))
	}
	code := m.status(err, d.file)
	if err == errInUseOutside && wait {
		code = fuse.EBUSY // a program that waits would take EAGAIN for a reason to ask again
	}
	if m.Log.Enabled(ctx, slog.LevelDebug) {
		m.Log.Debug("lock", "path", m.pathOf(d.file), "pid", c.taker.pid, "type", typ.String(),
			"start", c.at.Start, "length", c.at.Len(), "flock", isFlock(in), "result", code.String())
	}
	return code
}

func (c *call) set(ctx context.Context, typ table.Type, wait bool) error {
	request := table.Request{Range: c.at, Type: typ, Wait: wait, Fair: c.m.Fair, Detect: c.m.Detect}
	terms := table.LockOptions{Scope: c.scope}
	if typ != table.Write {
		c.m.writeBack(c.description, c.at, c.yield)
	}
	if typ == table.Unlock {
		return c.m.release(ctx, c.file, c.taker, c.at, c.scope, func() error { return c.taker.LockWith(ctx, request, terms) })
	}
	if c.m.mirrors(c.file) || c.beginsSharedMemory() {
		terms.BeforeGrant = func(grant func() error) error { return c.grantMirrored(ctx, request, grant) }
	}
	if wait {
		terms.WaitInKernel = func(ctx context.Context) (func(), error) { return c.queue(ctx, request) }
		terms.BeforeSleep = func() {
			c.yield()
			if c.slept.IsZero() {
				c.slept = time.Now()
				c.hint(ctx, typ)
			}
		}
	}
	return recheck.Lock(ctx, func() error { return c.taker.LockWith(ctx, request, terms) })
}

// flock follows Linux in giving up a shared lock that cannot be upgraded at
// once, so that two upgraders do not wait for each other.
func (c *call) flock(ctx context.Context, typ table.Type, wait bool) error {
	c.file.mu.Lock()
	upgrade := c.shared && typ == table.Write
	c.file.mu.Unlock()
	err := c.set(ctx, typ, wait && !upgrade)
	if upgrade && refused(err) {
		_ = c.set(ctx, table.Unlock, false)
		c.setShared(false)
		if wait {
			err = c.set(ctx, typ, true)
		}
	}
	if err == nil {
		c.setShared(typ == table.Read)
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
	var blocker *table.Lock
	typ := table.Type(in.Lk.Typ)
	c, err := m.begin(ctx, in, d, false)
	if c != nil {
		defer c.end()
		blocker, err = c.query(ctx, typ)
		if blocker != nil && !c.nameLiveHolder(blocker) {
			blocker, err = c.query(ctx, typ) // its last holder may have closed the file just now
		}
	}
	if err == nil && typ != table.Unlock && m.mirrors(d.file) {
		var outside *table.Lock
		outside, err = m.queryKernel(ctx, d, typ, rangeOf(in))
		blocker = mirror.Lowest(blocker, outside)
	}
	out.Lk = fuse.FileLock{Typ: unix.F_UNLCK}
	if blocker != nil {
		out.Lk = fuse.FileLock{Start: uint64(blocker.Start), End: uint64(blocker.End), Typ: uint32(blocker.Type), Pid: uint32(blocker.PID)}
	}
	return m.status(err, d.file)
}

func (c *call) query(ctx context.Context, typ table.Type) (*table.Lock, error) {
	if typ != table.Unlock {
		return recheck.Query(ctx, func() (*table.Lock, error) {
			return c.taker.QueryWith(ctx, table.Request{Range: c.at, Type: typ}, table.LockOptions{Scope: c.scope})
		})
	}
	// F_OFD_GETLK with F_UNLCK asks for the description's own lowest lock.
	held, err := c.table.Held(c.at, false)
	for i := range held {
		if l := &held[i]; l.DescriptionID == c.family && l.LockOwner == c.taker.lockOwner {
			return l, err
		}
	}
	return nil, err
}
