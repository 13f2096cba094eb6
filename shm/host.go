package shm

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/hosting"
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/rules"
	"github.com/rlfs/rlfs/shm/internal/segment"
	"github.com/rlfs/rlfs/shm/internal/store"
	"github.com/rlfs/rlfs/shm/internal/txn"
)

// Host is a mount's side of a table, where it keeps locks for other processes.
// It is for this module alone, as is Taker.
type Host struct {
	t     *Table
	mount hosting.Mount
}

type hostState struct {
	stamp   sync.Once
	syncing sync.Mutex
	synced  atomic.Uint64 // what Sync last saw of other processes
	told    atomic.Uint64 // what Reaped has reported
}

// Host returns a mount's side of the table. It takes no reference of its own.
func (t *Table) Host(mount hosting.Mount) Host { return Host{t, mount} }

// FlushTables leaves at once the tables that are only kept in case they are opened again.
func FlushTables(hosting.Mount) { tables.Flush() }

// Taker is an owner that a mount keeps for a process.
type Taker struct{ o *Owner }

// NewTaker returns a taker with no locks. classic says that it is known to make classic fcntl calls.
func (h Host) NewTaker(who Identity, classic bool) Taker {
	who.Mount = h.mount.Dev
	o := h.t.NewOwner(who)
	o.record.MountBirth = h.mount.Birth
	if !classic {
		o.record.Flags &^= layout.Classic
	}
	return Taker{o}
}

// stampHosted tells other users that the table may hold locks when it has no user.
func (t *Table) stampHosted() {
	t.host.stamp.Do(func() {
		if stamp := t.member.Info.Stamp; stamp != nil && !stamp.Hosted {
			t.member.SetStamp(segment.Stamp{Generation: stamp.Generation, Hosted: true})
		}
	})
}

// Lock is [Owner.Lock].
func (k Taker) Lock(ctx context.Context, r Request, terms hosting.Terms) error {
	if err := r.check(); err != nil {
		return err
	}
	c := call{k.o, r, terms}
	return c.lock(ctx)
}

// Query is [Owner.Query].
func (k Taker) Query(ctx context.Context, r Request, scope hosting.Scope) (*Lock, error) {
	c := call{k.o, r, hosting.Terms{Scope: scope}}
	return c.query(ctx)
}

// Close is [Owner.Close].
func (k Taker) Close() { k.o.Close() }

// edit changes the taker's record, if it has one.
func (k Taker) edit(change func(*layout.Owner)) {
	if o := k.o; o.rec() != 0 {
		o.t.run.Eventually(txn.Closing, func() {
			if !o.closed.Load() {
				change(o.t.queue.Owner(o.rec()))
			}
		})
	}
}

// Flush records a close. It reports whether the taker still holds any lock.
func (k Taker) Flush(how hosting.Closing) (holds bool) {
	t := k.o.t
	var empty atomic.Bool // the change may run later, in another goroutine
	empty.Store(k.o.rec() == 0)
	k.edit(func(owner *layout.Owner) {
		empty.Store(owner.Root == 0)
		owner.Flags |= layout.Closing
		if how >= hosting.Left {
			owner.Flags |= layout.Left
		}
		if how != hosting.Abandoned {
			return
		}
		owner.Epoch++
		if family := (rules.Claim{Owner: k.o.rec(), Kin: rules.KinOf(owner, hosting.ByFamily)}); owner.Root != 0 && t.census.HasKin(&family) {
			t.untieKin(owner)
			t.queue.Offer(k.o.space, rules.Everything)
		}
	})
	return !empty.Load()
}

// Settled says that the close that Flush recorded was not the last.
func (k Taker) Settled() { k.edit(func(owner *layout.Owner) { owner.Flags &^= layout.Closing }) }

// Held returns the locks that this process's owners hold in a range, in one of the two spaces.
func (h Host) Held(ctx context.Context, r Range, flock bool) (locks []Lock, err error) {
	claim, session := rules.Claim{Range: rules.Range(r)}, h.t.run.Session
	if flock {
		claim.Space = layout.Flocks
	}
	err = h.t.run.Look(ctx, txn.Forever, func(v *store.View) {
		locks = locks[:0]
		claim.Locks(v, func(n layout.ID) bool {
			if e := v.Entry(n); e.Owner.Session == session {
				locks = append(locks, describe(&e, session))
			}
			return true
		})
	})
	return locks, err
}

// Empty reports whether nobody holds a range. In doubt it answers no.
func (h Host) Empty() bool {
	var held bool
	err := h.t.run.Look(context.Background(), 0, func(v *store.View) { held = v.HasLocks(layout.Ranges) })
	return err == nil && !held
}

// Sync calls refresh if another process may have held a lock, and so changed
// the file, since refresh last ran. Nobody returns before it is done.
func (h Host) Sync(refresh func()) {
	t := h.t
	if t.host.synced.Load() == t.run.Foreign()+t.reaper.Reaped.Load() {
		return
	}
	t.host.syncing.Lock()
	defer t.host.syncing.Unlock()
	if seen := t.run.Foreign() + t.reaper.Reaped.Load(); seen != t.host.synced.Load() {
		refresh()
		t.host.synced.Store(seen)
	}
}

// Reaped returns how many dead owners this process has removed since the last call.
func (h Host) Reaped() int {
	for told := &h.t.host.told; ; {
		if before, now := told.Load(), h.t.reaper.Reaped.Load(); before == now || told.CompareAndSwap(before, now) {
			return int(now - before)
		}
	}
}

// Access begins a read or write that has to respect locks. It fails at once
// with a [*Conflict] if the range meets a conflicting lock that own does not
// accept. Otherwise the access is under way until done is called, and no later
// conflicting grant returns before then. own runs inside the table's mutex.
func (h Host) Access(ctx context.Context, r Range, typ Type, own func(l Lock, abandoned bool) bool) (done func(), err error) {
	return h.t.access(ctx, r, typ, func(e *store.Entry) bool {
		return own(describe(e, h.t.run.Session), rules.Abandoned(&e.Owner, &e.Span))
	})
}

func (t *Table) access(ctx context.Context, r Range, typ Type, own func(*store.Entry) bool) (done func(), err error) {
	if err := (&Request{Range: r, Type: typ}).check(); err != nil {
		return nil, err
	}
	claim, st := rules.Claim{Range: rules.Range(r), Write: typ == Write}, &t.run.Store
	for {
		var met store.Entry
		var guard layout.ID
		var refusal error
		err := t.run.Update(ctx, txn.Patience, func() {
			if !claim.Opposed(&st.View, func(n layout.ID) bool { met = st.Entry(n); return own(&met) }) {
				return
			} else if refusal = st.Reserve(2); refusal == nil {
				guard = st.AddLock(layout.Accesses, &layout.Span{Start: r.Start, End: r.End, Owner: t.site.Clerk.In(st), Flags: claim.Flags()})
			}
		})
		if err := cmp.Or(err, t.run.Fail(refusal)); err != nil {
			return nil, err
		} else if guard != 0 {
			return func() { t.run.Eventually(txn.Promptly, func() { st.Delete(guard) }) }, nil
		}
		if reaped, err := t.reaper.IfDead(ctx, txn.Patience, &met); err != nil {
			return nil, err
		} else if !reaped {
			return nil, &Conflict{identify(&met, t.run.Session)}
		}
	}
}

// drain waits for the accesses that began before a grant and conflict with it.
// No new one can begin. It cannot be cancelled, since the lock is held by now;
// an access is one system call long.
func (t *Table) drain(r *Request, grantedAt uint64) error {
	claim, ctx := rules.Claim{Range: rules.Range(r.Range), Space: layout.Accesses, Write: r.Type == Write}, context.Background()
	for pause := 10 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		var earlier store.Entry
		err := t.run.Look(ctx, txn.Forever, func(v *store.View) {
			earlier.ID = 0
			claim.Opposed(v, func(n layout.ID) bool {
				if v.Recs[n].Life.Txn() < grantedAt {
					earlier = v.Entry(n)
				}
				return earlier.ID == 0
			})
		})
		if err != nil || earlier.ID == 0 {
			return err
		} else if _, err := t.reaper.IfDead(ctx, txn.Forever, &earlier); err != nil {
			return err
		}
		time.Sleep(pause)
	}
}
