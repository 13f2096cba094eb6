package shm

import (
	"context"
	"time"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/store"
)

// Access begins a read or write that has to respect locks. It fails at once
// with a [*Conflict] if the range meets a conflicting lock that is not the
// caller's own. Otherwise the access is under way until done is called, and no
// later conflicting grant returns before then.
//
// own runs inside the table's mutex. It gets the lock's Hooks.Mark too.
func (t *Table) Access(ctx context.Context, r Range, typ Type, own func(l Lock, mark uint32, abandoned bool) bool) (done func(), err error) {
	if err := (&Request{Range: r, Type: typ}).check(); err != nil {
		return nil, err
	}
	c := claim{Range: r, write: typ == Write}
	for {
		var in entry
		var guard layout.ID
		var refusal error
		err := t.update(ctx, patience, func() {
			v := &t.st.View
			permits := func(n layout.ID) bool {
				if e := entryOf(v, n); !own(e.describe(t.session.ID), e.span.Mark, e.span.Since <= e.owner.ClosedAt) {
					in = e
				}
				return in.id == 0
			}
			if c.each(v, layout.RoleWrite, permits) && (!c.write || c.each(v, layout.RoleRead, permits)) {
				if refusal = t.reserve(2); refusal == nil {
					guard, _ = t.addLock(accessSpace, &piece{Range: r, owner: t.internalOwner(&t.keeper), flags: c.flags()})
				}
			}
		})
		switch {
		case err != nil:
			return nil, err
		case refusal != nil:
			return nil, refusal
		case guard != 0:
			return func() { t.eventually(promptly, func() { t.st.Delete(guard) }) }, nil
		}
		if reaped, err := t.reapIfDead(ctx, patience, &in); err != nil {
			return nil, err
		} else if !reaped {
			return nil, &Conflict{in.lock(t.session.ID)}
		}
	}
}

// accessed reports whether any access that could matter to the claim is under way.
func (t *Table) accessed(c *claim) bool {
	roots := &t.st.H.Roots
	return roots[accessSpace.tree(layout.RoleRead)]|roots[accessSpace.tree(layout.RoleWrite)] != 0 && c.space == rangeSpace
}

// drain waits for the accesses that began before a grant and conflict with it.
// No new one can begin. It cannot be cancelled, since the lock is held by now;
// an access is one system call long.
func (t *Table) drain(r *Request, grantedAt uint64) error {
	c := claim{Range: r.Range, space: accessSpace, write: r.Type == Write}
	ctx := context.Background()
	for pause := 10 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		var in entry
		err := t.view(ctx, forever, func(v *store.View) {
			in.id = 0
			c.locks(v, func(n layout.ID) bool {
				if s := &v.Recs[n]; s.Life.Txn() < grantedAt && (writes(s) || c.write) {
					in = entryOf(v, n)
				}
				return in.id == 0
			})
		})
		if err != nil || in.id == 0 {
			return err
		}
		if _, err := t.reapIfDead(ctx, forever, &in); err != nil {
			return err
		}
		time.Sleep(pause)
	}
}
