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
	if typ != Unlock {
		return o.trySlots([]Request{{Range: at, Type: typ}}) == fastpath.Taken
	}
	return o.recordID() != 0 && mayUseSlots(&o.record) && o.t.runner.TryFastPath(func() bool { return o.unlockSlotsLocked(at) })
}

// trySlots is [Owner.LockAll] without a transaction.
func (o *Owner) trySlots(requests []Request) (outcome fastpath.Outcome) {
	if o.recordID() == 0 || len(requests) > maxFastRequests || !mayUseSlots(&o.record) {
		return fastpath.Declined
	}
	since := now()
	o.t.runner.TryFastPath(func() bool {
		outcome = o.lockSlotsLocked(requests, since)
		return true
	})
	return outcome
}

func (o *Owner) lockSlotsLocked(requests []Request, since int64) fastpath.Outcome {
	if o.closed.Load() {
		return fastpath.Declined
	}
	var room [maxFastRequests]layout.Slot
	locks := room[:len(requests)]
	for i := range locks {
		lock := &locks[i]
		lock.Start = requests[i].Start
		lock.End = requests[i].End
		lock.Since = since
		lock.Owner = o.recordID()
		if requests[i].Type == Write {
			lock.Flags = layout.Write
		}
	}
	run := o.t.runner
	outcome := fastpath.Lock(&run.Store.View, run.Session, locks)
	if outcome == fastpath.Taken {
		o.t.load.CountGrant(since)
	}
	return outcome
}

func (o *Owner) unlockSlotsLocked(at Range) bool {
	run := o.t.runner
	slot := layout.Slot{Start: at.Start, End: at.End, Owner: o.recordID()}
	return !o.closed.Load() && fastpath.Unlock(&run.Store.View, run.Session, &slot)
}

// TryAcquire is Get and [Owner.LockAll] without a transaction. It reports whether it could.
func (p *Pool) TryAcquire(requests []Request) (lease Lease, taken bool) {
	if len(requests) > maxFastRequests || !mayUseSlots(&p.record) {
		return lease, false
	}
	since := now()
	taken = p.t.runner.TryFastPath(func() bool {
		if len(p.idle) == 0 {
			return false
		}
		outcome := p.idle[len(p.idle)-1].lockSlotsLocked(requests, since)
		if outcome == fastpath.Taken {
			lease = p.leaseIdleLocked()
		}
		return outcome == fastpath.Taken
	})
	return lease, taken
}

// TryRelease is End, an unlock and Put without a transaction. It reports whether it could.
func (p *Pool) TryRelease(lease Lease) bool {
	o := lease.Owner
	return mayUseSlots(&p.record) && p.t.runner.TryFastPath(func() bool {
		if !p.lastsLocked(lease) || len(p.idle) >= maxIdleOwners {
			return false
		}
		released := o.unlockSlotsLocked(Everything)
		if released {
			o.endedLeases++
			p.idle = append(p.idle, o)
		}
		return released
	})
}
