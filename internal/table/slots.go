package table

import (
	"github.com/rlfs/rlfs/internal/table/fastpath"
	"github.com/rlfs/rlfs/internal/table/layout"
)

// This file has the requests that package fastpath carries out in the slots of the table's header.
// They are never for a file that was opened through a mount, since [Table.RefreshIfUsedByOthers]
// learns of other users from their transactions.

// maxFastRequests is how many requests of a batch the fast path takes.
const maxFastRequests = 4

// mayUseSlots reports whether the owners that have such a record can take the fast path.
func mayUseSlots(record *layout.Owner) bool {
	return record.Flags&layout.Flock == 0 && record.DescriptionID == 0 && record.Mount == 0
}

// TryFastPath carries out a valid request without a transaction if it can, and reports whether it
// did.
func (o *Owner) TryFastPath(at Range, typ Type) bool {
	if o.recordID() == 0 || !mayUseSlots(&o.record) {
		return false
	}
	if typ == Unlock {
		return o.t.runner.TryFastPath(func() bool { return o.unlockSlotsLocked(at) })
	}
	var locks [1]layout.Slot
	setSlot(&locks[0], at, typ, now())
	return o.t.runner.TryFastPath(func() bool { return o.lockSlotsLocked(locks[:]) == fastpath.Taken })
}

// setSlot describes a lock, which has no owner yet, in an empty slot.
func setSlot(slot *layout.Slot, at Range, typ Type, since int64) {
	slot.Start = at.Start
	slot.End = at.End
	slot.Since = since
	if typ == Write {
		slot.Flags = layout.Write
	}
}

// slotsFor describes the locks of some requests, in room.
func slotsFor(requests []Request, room *[maxFastRequests]layout.Slot) []layout.Slot {
	since := now()
	for i := range requests {
		setSlot(&room[i], requests[i].Range, requests[i].Type, since)
	}
	return room[:len(requests)]
}

// trySlots is [Owner.LockAll] without a transaction.
func (o *Owner) trySlots(requests []Request) (outcome fastpath.Outcome) {
	if o.recordID() == 0 || len(requests) > maxFastRequests || !mayUseSlots(&o.record) {
		return fastpath.Declined
	}
	locks := slotsFor(requests, new([maxFastRequests]layout.Slot))
	o.t.runner.TryFastPath(func() bool {
		outcome = o.lockSlotsLocked(locks)
		return true
	})
	return outcome
}

// lockSlotsLocked and unlockSlotsLocked need the runner's local mutex.
func (o *Owner) lockSlotsLocked(locks []layout.Slot) fastpath.Outcome {
	if o.closed.Load() {
		return fastpath.Declined
	}
	for i := range locks {
		locks[i].Owner = o.recordID()
	}
	run := o.t.runner
	outcome := fastpath.Lock(&run.Store.View, run.Session, locks)
	if outcome == fastpath.Taken {
		o.t.load.CountGrant(locks[0].Since)
	}
	return outcome
}

func (o *Owner) unlockSlotsLocked(at Range) bool {
	run := o.t.runner
	slot := layout.Slot{Start: at.Start, End: at.End, Owner: o.recordID()}
	return !o.closed.Load() && fastpath.Unlock(&run.Store.View, run.Session, &slot)
}

// TryAcquire is Get and [Owner.LockAll] without a transaction. It reports whether it could.
func (p *Pool) TryAcquire(requests []Request) (checkout Checkout, taken bool) {
	if len(requests) > maxFastRequests || !mayUseSlots(&p.record) {
		return checkout, false
	}
	locks := slotsFor(requests, new([maxFastRequests]layout.Slot))
	taken = p.t.runner.TryFastPath(func() bool {
		if len(p.idle) == 0 {
			return false
		}
		outcome := p.idle[len(p.idle)-1].lockSlotsLocked(locks)
		if outcome == fastpath.Taken {
			checkout = p.checkOutIdleLocked()
		}
		return outcome == fastpath.Taken
	})
	return checkout, taken
}

// TryRelease is End, an unlock and Put without a transaction. It reports whether it could.
func (p *Pool) TryRelease(checkout Checkout) bool {
	if !mayUseSlots(&p.record) {
		return false
	}
	o := checkout.Owner
	return p.t.runner.TryFastPath(func() bool {
		if !p.lastsLocked(checkout) || len(p.idle) >= maxIdleOwners {
			return false
		}
		released := o.unlockSlotsLocked(Everything)
		if released {
			o.endedCheckouts++
			p.idle = append(p.idle, o)
		}
		return released
	})
}
