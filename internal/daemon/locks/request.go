package locks

import (
	"context"
	"log/slog"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/daemon/locks/ownership"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/table"
)

// A request is one lock request or query on its way through the table.
type request struct {
	*description
	m         *Manager
	table     *table.Table
	taker     *taker
	thread    int // that calls
	at        table.Range
	mode      ownership.Mode
	scope     table.Scope // which other takers count as this one
	isForeign bool        // see exceptions.go
	yield     func()      // lets other requests be read; it is called before any wait

	sleptAt  time.Time    // when it first slept, or zero
	reserved *dblocks.Use // the database that it has reserved for the mount, or nil
}

func rangeOf(in *fuse.LkIn) table.Range {
	return table.Range{Start: int64(in.Lk.Start), End: int64(in.Lk.End)}
}

// beginRequest finds a request's table and taker, and decides whose locks count as its own. takes
// says that it asks for a lock. If it does not and the file has no table, the result is nil.
func (m *Manager) beginRequest(ctx context.Context, in *fuse.LkIn, d *description, takes bool) (*request, error) {
	if !isFlockRequest(in) {
		m.noteRange(d, rangeOf(in), table.Type(in.Lk.Typ))
	}
	if err := m.WaitForReleases(ctx, d.file.node); err != nil {
		return nil, err
	}
	tbl, err := m.tableOf(ctx, d.file, d.handle.FD(), takes)
	if err == table.ErrNoTable {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}

	r := &request{description: d, m: m, table: tbl, thread: int(in.Pid), at: rangeOf(in)}
	if joined := r.joinTaker(in, takes, nil); joined {
		return r, nil
	}
	// Making a taker reads /proc, and so happens without the file's mutex.
	fresh := m.newTaker(in, d, tbl)
	r.joinTaker(in, takes, fresh)
	if r.taker != fresh {
		fresh.owner.Close() // another thread of the process was quicker
	}
	return r, nil
}

// joinTaker counts the request as one of its taker's. If there is no such taker it uses fresh, or
// reports false if that is nil. A close that comes afterwards finds the request under way.
func (r *request) joinTaker(in *fuse.LkIn, takes bool, fresh *taker) (joined bool) {
	f := r.file
	f.mu.Lock()
	defer f.mu.Unlock()
	r.taker = r.findTakerLocked(in)
	if r.taker == nil {
		if fresh == nil {
			return false
		}
		r.taker = fresh
		r.addTakerLocked(fresh)
	}

	r.decideScopeLocked(takes)
	r.applyExceptionsLocked()
	if takes {
		r.taker.recordAskedLocked(r.at)
	}
	r.taker.requests++
	f.requests++
	return true
}

// decideScopeLocked applies the ownership rules, which may also change the file's mode.
func (r *request) decideScopeLocked(takes bool) {
	f := r.file
	scope, mode := r.m.config.Rules.Decide(f.mode, &ownership.Request{
		Range:     r.at,
		Flock:     r.taker.isFlock(),
		Takes:     takes,
		Path:      func() string { return r.m.nameOf(f) },
		Idle:      func() bool { return f.requests == 0 && r.table.Empty() },
		ReadsOnly: r.readsOnly,
	})
	r.scope = scope
	r.mode = mode
	if mode == f.mode {
		return
	}
	if mode == ownership.SQLite {
		r.beginGuardLocked()
	}
	f.mode = mode
	r.m.recordMode(f, mode)
}

// end undoes beginRequest.
func (r *request) end() {
	r.file.mu.Lock()
	r.taker.requests--
	r.file.requests--
	r.file.mu.Unlock()
	if reaped := r.table.TakeReapedCount(); reaped > 0 {
		r.m.config.Counts.Reaped.Add(uint64(reaped))
	}
}

// Lock implements fusedev.Locker.
func (m *Manager) Lock(ctx context.Context, in *fuse.LkIn, wait bool, yield func()) fuse.Status {
	d, err := m.descriptionFor(in.Fh)
	if err != nil {
		return m.statusOf(err, nil)
	}
	typ := table.Type(in.Lk.Typ)
	takes := typ != table.Unlock
	if takes && !isFlockRequest(in) {
		if err := m.mark(ctx, d.file); err != nil {
			return m.statusOf(err, d.file)
		}
	}
	r, err := m.beginRequest(ctx, in, d, takes)
	if r == nil {
		return m.statusOf(err, d.file)
	}
	defer r.end()
	r.yield = yield
	r.auditCall()
	switch {
	case r.taker.isFlock():
		err = r.setFlock(ctx, typ, wait)
	case r.mode == ownership.SQLite:
		err = r.setGuarded(ctx, in.Unique, typ, wait)
	default:
		r.expectExclusiveVFS(typ)
		err = r.setRange(ctx, typ, wait)
	}
	if err == nil && takes {
		r.afterGrant(typ)
		r.auditGrant(ctx, typ)
	}
	if recheck.Blocker(err) != nil {
		r.logHint(ctx, typ)
		r.auditContention(ctx, typ)
	}
	if isConflict(err) || err == errInUseOutside {
		r.recordRefusal(ctx, typ, recheck.Blocker(err))
	}

	status := m.statusOf(err, d.file)
	if err == errInUseOutside && wait {
		status = fuse.EBUSY // a program that waits would take EAGAIN for a reason to ask again
	}
	r.report(ctx, typ, status)
	return status
}

// afterGrant shows the new holder all that the last one did.
func (r *request) afterGrant(typ table.Type) {
	r.m.config.Counts.Grants.Add(1)
	r.m.config.Refusals.Granted(r.refusalKey())
	r.m.classifyGrant(r.description, table.Request{Range: r.at, Type: typ})
	r.m.refreshCaches(r.description, r.reserved != nil, r.yield)
	if r.reserved != nil {
		r.beginExclusiveUse()
	}
}

// report tells the metrics and the debug log of a finished request.
func (r *request) report(ctx context.Context, typ table.Type, status fuse.Status) {
	config := &r.m.config
	if config.OnWait != nil && !r.sleptAt.IsZero() {
		config.OnWait(time.Since(r.sleptAt))
	}
	if config.Log.Enabled(ctx, slog.LevelDebug) {
		config.Log.Debug("lock", "path", r.m.pathOf(r.file), "pid", r.taker.pid, "type", typ.String(),
			"start", r.at.Start, "length", r.at.Len(), "flock", r.taker.isFlock(), "result", status.String())
	}
}

// setRange carries out a fcntl request. If only a lock that the caller has just closed is in the
// way, it gives that a moment to go; see orphans.go.
func (r *request) setRange(ctx context.Context, typ table.Type, wait bool) error {
	mayRetryBlindly := true
	for {
		err := r.set(ctx, typ, wait)
		switch r.waitForOwnClosedLock(ctx, recheck.Blocker(err)) {
		case stillThere:
			return err
		case maybeGone:
			if !mayRetryBlindly {
				return err
			}
			mayRetryBlindly = false
		case gone:
		}
	}
}

// setFlock carries out a flock request. It follows Linux in giving up a shared lock that cannot be
// upgraded at once, so that two upgraders do not wait for each other.
func (r *request) setFlock(ctx context.Context, typ table.Type, wait bool) error {
	r.file.mu.Lock()
	upgrades := r.hasSharedFlock && typ == table.Write
	r.file.mu.Unlock()

	err := r.set(ctx, typ, wait && !upgrades)
	if upgrades && isConflict(err) {
		_ = r.set(ctx, table.Unlock, false) // the refusal is the error to report
		r.recordSharedFlock(false)
		if wait {
			err = r.set(ctx, typ, true)
		}
	}
	if err == nil {
		r.recordSharedFlock(typ == table.Read)
	}
	return err
}

func (r *request) recordSharedFlock(shared bool) {
	r.file.mu.Lock()
	defer r.file.mu.Unlock()
	r.hasSharedFlock = shared
}

// set takes, converts or releases the request's range, in the kernel and in the table.
func (r *request) set(ctx context.Context, typ table.Type, wait bool) error {
	m := r.m
	lock := table.Request{Range: r.at, Type: typ, Wait: wait, Fair: m.config.Fair, Detect: m.config.Detect}
	options := table.LockOptions{Scope: r.scope}
	fileMirror := &r.file.mirrors[r.taker.space()]

	// A read lock may be a downgrade, which lets others in as an unlock does.
	if typ != table.Write {
		m.writeBack(r.description, r.at, r.yield)
	}
	if typ == table.Unlock {
		return fileMirror.release(ctx, r.taker, r.at, r.scope, func() error { return r.taker.owner.LockWith(ctx, lock, options) })
	}

	if m.isMirrored(r.file) || r.beginsSharedMemory() {
		options.BeforeGrant = func(grant func() error) error { return fileMirror.grant(ctx, r, lock, grant) }
	}
	if wait {
		options.BeforeSleep = func() { r.beforeSleep(ctx, typ) }
		options.WaitInKernel = func(ctx context.Context) (func(), error) { return fileMirror.waitInKernel(ctx, r.description, lock) }
	}
	return recheck.Lock(ctx, func() error { return r.taker.owner.LockWith(ctx, lock, options) })
}

func (r *request) beforeSleep(ctx context.Context, typ table.Type) {
	r.yield()
	if r.sleptAt.IsZero() {
		r.sleptAt = time.Now()
		r.logHint(ctx, typ)
		r.auditContention(ctx, typ)
	}
}
