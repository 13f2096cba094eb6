package locks

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/handover"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/table"
)

// A Request is a lock request or a query, as the kernel sends it.
type Request struct {
	// Unique is the kernel's number for it.
	Unique uint64
	Handle uint64
	// LockOwner stands for the process in a classic fcntl call, and otherwise for the description.
	LockOwner uint64
	// PID is 0 in an unlock and in a query. UID may be creds.Unknown.
	PID, Thread int
	UID         uint32
	table.Range
	Type  table.Type
	Flock bool
	Wait  bool
}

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

	sleptAt time.Time // when it first slept, or zero
	// skipsWriteBack says that outsiders stay kept out after its unlock; see releaseHold.
	skipsWriteBack bool
	beginsDatabase bool // it has reserved a database for the mount
}

// beginRequest finds a request's table and taker, and decides whose locks count as its own. takes
// says that it asks for a lock. If it does not and the file has no table, it fails with table.ErrNoTable.
func (d *description) beginRequest(ctx context.Context, in *Request, takes bool) (*request, error) {
	m := d.file.m
	if !in.Flock {
		d.noteRange(in.Range, in.Type)
	}
	if err := m.WaitForReleases(ctx, d.file.node); err != nil {
		return nil, err
	}
	tbl, err := d.file.joinTable(ctx, d.handle.FD(), takes)
	if err != nil {
		return nil, err
	}

	r := &request{description: d, m: m, table: tbl, thread: in.Thread, at: in.Range}
	if joined := r.joinTaker(in, takes, nil); joined {
		return r, nil
	}
	// Making a taker reads /proc, and so happens without the file's mutex.
	fresh := d.newTaker(in, tbl)
	r.joinTaker(in, takes, fresh)
	if r.taker != fresh {
		fresh.owner.Close() // another thread of the process was quicker
	}
	return r, nil
}

// joinTaker counts the request as one of its taker's. If there is no such taker it uses fresh, or
// reports false if that is nil. A close that comes afterwards finds the request under way.
func (r *request) joinTaker(in *Request, takes bool, fresh *taker) (joined bool) {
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
		Flock:     r.taker.IsFlock(),
		Takes:     takes,
		Path:      func() string { return f.name() },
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
	f.recordMode(mode)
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

// Lock answers F_SETLK, F_SETLKW and flock. It calls yield before it sleeps. ctx ends when the caller is interrupted.
func (m *Manager) Lock(ctx context.Context, in *Request, yield func()) unix.Errno {
	d, err := m.descriptionFor(in.Handle)
	if err != nil {
		return m.errnoOf(err, nil)
	}
	takes := in.Type != table.Unlock
	if takes && !in.Flock {
		if err := d.file.announceToContainers(ctx); err != nil {
			return m.errnoOf(err, d.file)
		}
	}
	r, err := d.beginRequest(ctx, in, takes)
	if err == table.ErrNoTable {
		return 0 // there is nothing to unlock
	}
	if err != nil {
		return m.errnoOf(err, d.file)
	}
	defer r.end()
	r.yield = yield
	r.file.observer.Calling(r.call(in.Type))
	if status := r.guardInherited(ctx, in); status != 0 {
		r.report(ctx, in.Type, status)
		return status
	}

	switch {
	case in.Flock:
		err = r.setFlock(ctx, in.Type, in.Wait)
	case r.mode == ownership.SQLite:
		err = r.setGuarded(ctx, in.Unique, in.Type, in.Wait)
	default:
		r.expectExclusiveVFS(in.Type)
		err = r.setRange(ctx, in.Type, in.Wait)
	}

	if err == nil && takes {
		r.afterGrant(in.Type)
	}
	if recheck.Blocker(err) != nil {
		r.reportHeldUp(ctx, in.Type)
	}
	if isConflict(err) || err == handover.ErrInUseOutside {
		r.recordRefusal(ctx, in.Type, recheck.Blocker(err))
	}
	status := m.errnoOf(err, d.file)
	if err == handover.ErrInUseOutside && in.Wait {
		status = unix.EBUSY // a program that waits would take EAGAIN for a reason to ask again
	}
	r.report(ctx, in.Type, status)
	return status
}

// afterGrant shows the new holder all that the last one did.
func (r *request) afterGrant(typ table.Type) {
	r.m.config.Counts.Grants.Add(1)
	r.m.config.Refusals.Granted(r.refusalKey())
	call := r.call(typ)
	r.file.handover.AfterGrant(r.handle, handover.Grant{Request: call.Request, BeginsDatabase: r.beginsDatabase, InKernel: r.file.isMirrored()}, r.yield)
	if r.beginsDatabase {
		r.file.mirrors[rangeSpace].beginExclusiveUse()
	}
	if r.at == connectionByte && typ == table.Read && r.isOnIndex() {
		r.recordConnection()
	}
	r.file.observer.Granted(call)
}

// report tells the metrics and the debug log of a finished request.
func (r *request) report(ctx context.Context, typ table.Type, status unix.Errno) {
	config := &r.m.config
	if config.OnWait != nil && !r.sleptAt.IsZero() {
		config.OnWait(time.Since(r.sleptAt))
	}
	if config.Log.Enabled(ctx, slog.LevelDebug) {
		config.Log.Debug("lock", "path", r.file.Path(), "pid", r.taker.pid, "type", typ.String(),
			"start", r.at.Start, "length", r.at.Len(), "flock", r.taker.IsFlock(), "result", cmp.Or(unix.ErrnoName(status), "OK"))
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
	if typ != table.Write && !r.skipsWriteBack {
		r.file.handover.BeforeUnlock(r.handle, r.at, typ, r.yield)
	}
	if typ == table.Unlock {
		return fileMirror.release(ctx, r.taker, r.at, r.scope, func() error { return r.taker.owner.LockWith(ctx, lock, options) })
	}

	if r.file.isMirrored() || r.beginsSharedMemory() {
		options.BeforeGrant = func(grant func() error) error { return fileMirror.grant(ctx, r, lock, grant) }
	}
	if wait {
		options.BeforeSleep = func() { r.beforeSleep(ctx, typ) }
		options.WaitInKernel = func(ctx context.Context) (func(), error) { return fileMirror.waitInKernel(ctx, r.description, lock) }
	}
	var rechecker recheck.Rechecker
	for {
		err := r.taker.owner.LockWith(ctx, lock, options)
		waited := rechecker.WaitForReleases(ctx, recheck.Blocker(err))
		if !waited {
			return err
		}
	}
}

func (r *request) beforeSleep(ctx context.Context, typ table.Type) {
	r.yield()
	if r.sleptAt.IsZero() {
		r.sleptAt = time.Now()
		r.reportHeldUp(ctx, typ)
	}
}
