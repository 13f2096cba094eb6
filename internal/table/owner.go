package table

import (
	"cmp"
	"context"
	"os"
	"sync"
	"sync/atomic"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// Identity says who an owner is.
type Identity struct {
	PID int
	UID uint32
	// Handle is a descriptor's number, or a mount's number for an open file.
	Handle uint32
	// Mount is the device of the mount that keeps this owner for process PID,
	// or 0 if the owner is this process's own. A mount's owner outlives this
	// process for as long as process PID lives.
	Mount uint32
	// LockOwner stands for the process in FUSE's requests, and DescriptionID for the open file
	// description. By them a request's [Scope] can count other owners of a mount as the caller.
	LockOwner, DescriptionID uint64
	// Flock puts the owner's locks in a space of their own.
	Flock bool
}

// Owner holds locks in one table. It ends at Close, or with this process.
type Owner struct {
	t      *Table
	space  layout.Space
	record layout.Owner  // what is written to the table at the first lock
	id     atomic.Uint32 // a layout.ID, or 0 until then; changes in transactions
	closed atomic.Bool

	// The runner's local mutex guards these.
	changes        uint32 // transactions so far
	endedCheckouts uint64 // see Pool
	waits          map[*waiter]struct{}
	follower       *waiter // the one of those that may be queued behind another waiter
}

func self() int { return int(live.Self().PID) }

var selfCommand = sync.OnceValue(func() string { return proc.Command(self()) })

// setProcess makes the process that has a pid now the one of an owner's record.
func setProcess(record *layout.Owner, pid int) {
	if pid == self() {
		live.SetProcess(record, live.Self(), selfCommand())
	} else {
		process, command := live.Describe(pid)
		live.SetProcess(record, process, command)
	}
}

// recordOf returns the record for a new owner of this session.
func (t *Table) recordOf(who Identity) layout.Owner {
	record := layout.Owner{
		Session: t.runner.Session, SessionPID: int32(self()), Flags: layout.Classic,
		UID: who.UID, Handle: who.Handle, Mount: who.Mount, LockOwner: who.LockOwner, DescriptionID: who.DescriptionID,
	}
	setProcess(&record, who.PID)
	return record
}

// NewOwner returns an owner with no locks. The table must be open.
func (t *Table) NewOwner(who Identity) *Owner {
	o := &Owner{t: t, record: t.recordOf(who)}
	tableIsOpen := t.runner.Retain()
	o.closed.Store(!tableIsOpen)
	if who.Mount != 0 {
		t.markUsedByMount()
	}
	if who.Flock {
		o.space = layout.Flocks
		o.record.Flags = layout.Flock
	}
	return o
}

func (o *Owner) recordID() layout.ID { return layout.ID(o.id.Load()) }

// register runs within a transaction, and enters the owner in the table. That waits until its first
// lock, so that a query costs no record.
func (o *Owner) register() error {
	st := &o.t.runner.Store
	if st.Header.Owners >= store.MaxOwners {
		return store.Limit(store.MaxOwners, "owners")
	}
	if err := st.Reserve(1); err != nil {
		return err
	}
	o.id.Store(uint32(st.AddOwner(o.record)))
	o.t.ownerCounts.Count(&o.record, 1)
	return nil
}

// Close ends the owner's waits with os.ErrClosed, and releases its locks.
func (o *Owner) Close() {
	if o.closed.Swap(true) {
		return
	}
	t := o.t
	defer t.Close()
	var registered bool
	t.runner.WithLocalMutex(func() {
		registered = o.recordID() != 0
		for w := range o.waits {
			w.cancel(os.ErrClosed)
		}
	})
	if !registered {
		return
	}
	t.runner.Eventually(txn.CloseTimeout, func() {
		for w := range o.waits {
			w.dequeue(t.queue.Withdraw)
		}
		t.ownerCounts.Count(&o.record, -1)
		t.countRanges(func() { t.reaper.Drop(o.recordID()) })
	})
}

// Clone returns a new owner, with another Handle, that co-owns each of o's locks.
func (o *Owner) Clone(handle uint32) (*Owner, error) {
	record := o.record
	record.Handle = handle
	return o.clone(record)
}

// clone returns a new owner with that record, which co-owns each of o's locks.
func (o *Owner) clone(record layout.Owner) (*Owner, error) {
	t := o.t
	if o.closed.Load() {
		return nil, os.ErrClosed
	}
	if !t.runner.Retain() {
		return nil, os.ErrClosed
	}
	clone := &Owner{t: t, space: o.space, record: record}
	var refusal error
	err := t.runner.Update(context.Background(), txn.RequestTimeout, func() { refusal = o.copyTo(clone) })
	if err := cmp.Or(err, refusal); err != nil {
		clone.Close()
		return nil, err
	}
	return clone, nil
}

// copyTo runs within a transaction. It registers a new owner, and gives it a copy of each of o's
// locks.
func (o *Owner) copyTo(clone *Owner) error {
	t := o.t
	if o.closed.Load() {
		return os.ErrClosed
	}
	if err := clone.register(); err != nil {
		return t.runner.WrapError(err)
	}
	if o.recordID() == 0 {
		return nil // it has never locked
	}
	t.plan.Reset()
	t.plan.Copy(&t.runner.Store.View, o.recordID(), clone.recordID())
	return t.runner.WrapError(t.plan.Grant(&t.runner.Store, o.space))
}

// Table returns the table that the owner is in, which stays open for as long as the owner does.
func (o *Owner) Table() *Table { return o.t }
