package shm

import (
	"context"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/rlfs/rlfs/internal/proc"
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/live"
	"github.com/rlfs/rlfs/shm/internal/tree"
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
	// Group and Family make owners kin; see [Scope].
	Group, Family uint64
	// Flock puts the owner's locks in a space of their own.
	Flock bool
}

// Owner holds locks in one table. It ends at Close, or with this process.
type Owner struct {
	t      *Table
	space  space
	record layout.Owner  // what is written to the table at the first lock
	id     atomic.Uint32 // a layout.ID, or 0 until then; changes under t.mu
	closed atomic.Bool
	waits  map[*waiter]struct{} // guarded by t.mu
}

var self = sync.OnceValue(func() live.Process { return live.Identify(os.Getpid()) })

var selfCommand = sync.OnceValue(func() string { return proc.Command(os.Getpid()) })

func setProcess(record *layout.Owner, pid int) {
	process, command := self(), selfCommand()
	if pid != int(process.PID) {
		process, command = live.Identify(pid), proc.Command(pid)
	}
	record.Command = [15]byte{}
	copy(record.Command[:], command)
	record.Birth, record.PIDNS, record.PID = process.Birth, process.NS, process.PID
}

// NewOwner returns an owner with no locks. The table must be open.
func (t *Table) NewOwner(who Identity) *Owner {
	t.refs.Add(1)
	o := &Owner{t: t, record: layout.Owner{
		Session: t.session.ID, Host: self().PID,
		UID: who.UID, Handle: who.Handle, Mount: who.Mount, Group: who.Group, Family: who.Family,
	}}
	if who.Flock {
		o.space = flockSpace
	}
	setProcess(&o.record, who.PID)
	return o
}

func (o *Owner) rec() layout.ID { return layout.ID(o.id.Load()) }

// addOwner needs one reserved record.
func (t *Table) addOwner(record *layout.Owner) layout.ID {
	n, rec := t.st.Add(layout.KindOwner)
	record.Life, record.Root = rec.Life, 0
	*layout.AsOwner(rec) = *record
	return n
}

// internalOwner returns the owner that *id names, making it from a reserved record if need be.
func (t *Table) internalOwner(id *layout.ID) layout.ID {
	if *id == 0 {
		record := layout.Owner{Session: t.session.ID, Host: self().PID, Flags: layout.Internal}
		setProcess(&record, int(self().PID))
		*id = t.addOwner(&record)
	}
	return *id
}

// spareRecords are kept from requests that add locks, so that an unlock can
// still split a range when /dev/shm is full.
const spareRecords = 8

func (t *Table) reserve(n int) error {
	if err := t.st.Reserve(n + spareRecords); err != nil {
		return t.fail(err)
	}
	return nil
}

// register enters the owner in the table.
func (o *Owner) register() error {
	t := o.t
	if t.st.H.Owners >= maxOwners {
		return t.fail(fmt.Errorf("it has %d owners, which is the limit", maxOwners))
	}
	if err := t.reserve(1); err != nil {
		return err
	}
	record := o.record
	o.id.Store(uint32(t.addOwner(&record)))
	t.countKin(&record, 1)
	return nil
}

// dropOwner deletes an owner with its locks. Its waiters must be gone.
func (t *Table) dropOwner(n layout.ID) {
	if n == 0 {
		return
	}
	owner := t.st.Owner(n)
	freed, where := Range{Infinity, 0}, noteSpace
	for owner.Root != 0 {
		leaf := tree.Lowest(t.st.Recs, owner.Root)
		rec := &t.st.Recs[leaf]
		freed, where = Range{min(freed.Start, rec.Start), max(freed.End, rec.End)}, spaceOf(rec)
		t.st.Delete(leaf)
	}
	t.st.Delete(n)
	if where <= flockSpace {
		t.offer(where, freed, 0)
	}
}

// Close ends the owner's waits with os.ErrClosed, and releases its locks.
func (o *Owner) Close() {
	if o.closed.Swap(true) {
		return
	}
	t := o.t
	defer t.Close()
	t.mu.Lock()
	registered := o.rec() != 0
	for w := range o.waits {
		w.cancel(os.ErrClosed)
	}
	t.mu.Unlock()
	if !registered {
		return
	}
	t.eventually(closing, func() {
		for w := range o.waits {
			t.dequeue(w, true)
		}
		t.countKin(&o.record, -1)
		t.dropOwner(o.rec())
	})
}

// Clone returns a new owner, with another Handle, that co-owns each of o's locks.
func (o *Owner) Clone(handle uint32) (*Owner, error) {
	record := o.record
	record.Handle = handle
	return o.clone(record)
}

func (o *Owner) clone(record layout.Owner) (*Owner, error) {
	t := o.t
	if o.closed.Load() || !t.retain() {
		return nil, os.ErrClosed
	}
	twin := &Owner{t: t, space: o.space, record: record}
	var refusal error
	err := t.update(context.Background(), patience, func() { refusal = o.copyTo(twin) })
	if err != nil || refusal != nil {
		twin.Close()
		if err == nil {
			err = refusal
		}
		return nil, err
	}
	return twin, nil
}

func (o *Owner) copyTo(twin *Owner) error {
	t := o.t
	if o.closed.Load() {
		return os.ErrClosed
	}
	if err := twin.register(); err != nil || o.rec() == 0 {
		return err
	}
	t.plan.reset()
	tree.Disjoint(t.st.Recs, t.st.Owner(o.rec()).Root, 0, Infinity, func(n layout.ID) bool {
		p := pieceOf(&t.st.Recs[n])
		p.owner = twin.rec()
		t.plan.made = append(t.plan.made, p)
		return true
	})
	return t.apply(o.space, false)
}

// Closing says what a close of one descriptor means for an owner of a mount.
type Closing uint8

// The meanings, each of which includes those before it.
const (
	// Flushed: a descriptor of the owner's open file was closed, perhaps the last.
	Flushed Closing = iota
	// Left: the owner's own process closed it. Until it locks again, nobody is
	// thought to wait for its threads.
	Left
	// Abandoned: its present locks may be taken over or unlocked by its family.
	Abandoned
)

// Flush records a close. It reports whether the owner still holds any lock.
func (o *Owner) Flush(how Closing) (holds bool) {
	if o.rec() == 0 {
		return false
	}
	t := o.t
	var empty atomic.Bool // the change may run later, in another goroutine
	now := exactClock()
	t.eventually(closing, func() {
		if o.closed.Load() {
			return
		}
		owner := t.st.Owner(o.rec())
		empty.Store(owner.Root == 0)
		owner.Flags |= layout.Closing
		if how >= Left {
			owner.Flags |= layout.Left
		}
		if how == Abandoned {
			owner.ClosedAt = now
			if owner.Root != 0 && t.families[owner.Family] > 1 {
				t.offer(o.space, everything, 0)
			}
		}
	})
	return !empty.Load()
}
