package locks

import (
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/table"
)

// This file carries out the SQLite guard, whose rules are in package ownership.

// A sqliteGuard is what the guard keeps for one file.
type sqliteGuard struct {
	// page is the file's dblocks.LockPage. It is 0 for a WAL index, and until a request has shown it.
	page       atomic.Int64
	isRecorded bool // file.mu guards it
	// indexes has the descriptions of a database's WAL index that have a Connection. file.mu guards it.
	indexes []*description

	// file.mu guards these two, and file.snapshotMu has to be held for a change too; see exceptions.go.
	foreign   []uint64 // the handles through which code other than SQLite locks
	unguarded []uint64 // the lock_owners of the processes that count as one copy

	// mu guards doubts, and is held from the move of a hold until the end of its unlock.
	mu     cancelableMutex
	doubts map[uint64]ownership.Doubt // by lock_owner; file.snapshotMu has to be held for a change too
}

// beginGuardLocked follows a request by which the file has come under the guard.
func (r *request) beginGuardLocked() {
	guard := &r.file.sqlite
	page := int64(dblocks.LockPageOf(r.at))
	if guard.isRecorded && guard.page.Load() == page && len(guard.unguarded) == 0 {
		return
	}
	guard.page.Store(page)
	guard.isRecorded = true
	r.file.changeGuardLocked(func() { guard.unguarded = nil })
	for _, d := range r.file.descriptions() {
		d.checkForeignLocked()
	}
}

// readsOnly implements ownership.Request.ReadsOnly. It runs under file.mu, and so gives up on a busy table.
func (r *request) readsOnly(at table.Range) bool {
	ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
	defer cancel()
	own, _ := r.taker.owner.Held(ctx, at) // if the table cannot be read, the request itself fails
	return len(own) == 1 && own[0].Range == at && own[0].Type == table.Read
}

// setGuarded is setRange for a file in the mode ownership.SQLite.
func (r *request) setGuarded(ctx context.Context, unique uint64, typ table.Type, wait bool) error {
	guard := &r.file.sqlite
	page := r.file.LockPage()
	if r.isForeign || !ownership.ConcernsShared(page, r.at, typ) {
		return r.setRange(ctx, typ, wait)
	}
	if typ == table.Unlock {
		return r.releaseHold(ctx, page, unique)
	}
	if err := guard.mu.lockContext(ctx); err != nil {
		return err
	}
	err := r.prepareHoldLocked(ctx, page, typ)
	guard.mu.unlock()
	if err != nil {
		return err
	}
	err = r.setRange(ctx, typ, wait)
	if !r.isOwnExclusiveVFS(recheck.Blocker(err)) {
		return err
	}
	r.leaveGuard()
	return r.setRange(ctx, typ, wait)
}

// releaseHold carries out an unlock of the SHARED bytes, which ends one hold.
func (r *request) releaseHold(ctx context.Context, page dblocks.LockPage, unique uint64) error {
	guard := &r.file.sqlite
	if err := guard.mu.lockContext(ctx); err != nil {
		return err
	}
	defer guard.mu.unlock()

	// Once the taker's lock has gone, the same request would move another copy's hold, and end that too.
	recorder := r.m.config.Recorder
	if !recorder.WasUnlockBegun(unique) {
		// If the move fails, the unlock still takes what the taker has itself, and the hold stays.
		if err := r.prepareHoldLocked(ctx, page, table.Unlock); err == context.Canceled {
			return err
		}
		recorder.UnlockBegun(unique)
	}
	// While the mount has a database to itself, only the last holder writes pages back. Unlocks take turns
	// here, and a holder that closes instead writes back once it is no longer active.
	staysActive := func(h hold) bool { return h.state == active && !r.isOwn(h) }
	r.skipsWriteBack = r.file.handover.IsExclusive() && slices.ContainsFunc(r.file.holds(), staysActive)
	err := r.setRange(ctx, table.Unlock, false)
	crash.Point("hold released")
	return err
}

// prepareHoldLocked makes the request's taker the one that has its copy's hold, if that copy has any.
func (r *request) prepareHoldLocked(ctx context.Context, page dblocks.LockPage, typ table.Type) error {
	own, err := r.taker.owner.Held(ctx, page.All())
	if err != nil {
		return err
	}
	request := ownership.SQLiteRequest{Page: page, Type: typ, Own: own, BeganExclusive: r.taker.exclusiveVFS.Load() != nil, HasReadWAL: r.hasReadWAL}
	impliesHold := request.ImpliesHold()
	if typ != table.Write || impliesHold {
		r.taker.exclusiveVFS.Store(nil)
	} else if !request.BeganExclusive {
		r.taker.exclusiveVFS.Store(new(r.callingLibrary()))
	}

	doubt := r.file.sqlite.doubts[r.taker.lockOwner]
	isInDoubt := doubt.Concerns(r.handle.ID)
	switch {
	case request.HasOwnHold() && !isInDoubt:
		return nil
	case impliesHold:
		return r.moveHoldLocked(ctx, page.Shared(), doubt)
	case isInDoubt:
		r.setDoubtLocked(doubt.WithNewHold(r.handle.ID))
	}
	return nil
}

// moveHoldLocked gives one of the process's holds to the request's taker.
func (r *request) moveHoldLocked(ctx context.Context, shared table.Range, doubt ownership.Doubt) error {
	// The kernel's lock needs no change. The mirror's mutex keeps a close from ending it meanwhile.
	fileMirror := &r.file.mirrors[rangeSpace]
	if err := fileMirror.mu.lockContext(ctx); err != nil {
		return err
	}
	defer fileMirror.mu.unlock()
	holders, others, err := r.holdersOfProcess(shared)
	if len(holders) == 0 {
		return err
	}

	move := doubt.MoveTo(r.handle.ID, holders)
	options := table.LockOptions{Scope: r.scope}
	if move.ReplacesAll {
		options.Replaces = others
	}
	r.file.mu.Lock()
	r.taker.recordAskedLocked(shared)
	r.file.mu.Unlock()

	r.setDoubtLocked(move.Before)
	crash.Point("hold in doubt")
	if err := r.taker.owner.LockWith(ctx, table.Request{Range: shared, Type: table.Read}, options); err != nil {
		return err
	}
	crash.Point("hold moved")
	r.setDoubtLocked(move.After)
	return nil
}

// holdersOfProcess returns the handles through which the request's process has SHARED, and the owners
// of those but the request's own. A lock on any other range is not a copy's hold, and stays where it is.
func (r *request) holdersOfProcess(shared table.Range) (handles []uint64, others []*table.Owner, err error) {
	held, err := r.table.ForMount(r.m.config.Mount).Held(shared, false)
	for i := range held {
		lock := &held[i]
		if lock.LockOwner != r.taker.lockOwner || lock.Range != shared || lock.Type != table.Read {
			continue
		}
		holder, state := r.m.takerOfLock(lock)
		if holder == nil || state == orphaned && holder.pid != r.taker.pid {
			continue // it is being closed, or a dead process with the same lock_owner has left it behind
		}
		handles = append(handles, lock.DescriptionID-r.m.config.DescriptionBase)
		if holder != r.taker {
			others = append(others, holder.owner)
		}
	}
	return handles, others, err
}

// setDoubtLocked changes the doubt of the request's process.
func (r *request) setDoubtLocked(doubt ownership.Doubt) {
	guard := &r.file.sqlite
	_, hadDoubt := guard.doubts[r.taker.lockOwner]
	if !hadDoubt && len(doubt.Among) == 0 {
		return
	}
	doubts := map[uint64]ownership.Doubt{}
	maps.Copy(doubts, guard.doubts)
	doubts[r.taker.lockOwner] = doubt
	// This also removes what processes that have gone have left.
	isOpen := func(handle uint64) bool { return r.m.open.description(handle) != nil }
	maps.DeleteFunc(doubts, func(_ uint64, d ownership.Doubt) bool { return !slices.ContainsFunc(d.Among, isOpen) })

	r.file.snapshotMu.Lock()
	defer r.file.snapshotMu.Unlock()
	guard.doubts = doubts
	r.file.recordGuardLocked()
}

// hasReadWAL implements ownership.SQLiteRequest.HasReadWAL. Each connection opens the WAL for itself,
// after the database, and handles are numbered in order.
func (r *request) hasReadWAL() bool {
	files := r.m.config.Files
	r.m.sourceCalls.Enter()
	defer r.m.sourceCalls.Leave()
	isLater := func(h *handles.Handle) bool { return h.ID > r.handle.ID }
	return slices.ContainsFunc(files.Nodes.Dentries(r.handle.Node), func(d inodes.Dentry) bool {
		wal := files.Nodes.Child(d.Parent, d.Name+"-wal")
		return wal != nil && slices.ContainsFunc(files.Handles.OfNode(wal.ID), isLater)
	})
}
