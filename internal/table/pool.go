package table

import (
	"os"

	"github.com/rlfs/rlfs/internal/table/layout"
)

// maxIdleOwners bounds what a Pool keeps after a burst of checkouts.
const maxIdleOwners = 256

// A Pool has short-lived owners of one identity, such as the library's Guards. An owner that has
// been given back keeps its record, so that its next lock needs no transaction.
//
// The table cannot know which thread would release such an owner's locks. So they and their waits
// are not marked layout.Classic, and count towards no deadlock of processes.
type Pool struct {
	t      *Table
	record layout.Owner

	// The runner's local mutex guards these.
	owners map[*Owner]struct{} // idle or checked out; nil after Close
	idle   []*Owner
}

// A Checkout is one use of a Pool's owner. It stays safe to pass to the Pool after it has ended.
type Checkout struct {
	Owner  *Owner
	serial uint64 // the owner's endedCheckouts, for as long as the checkout lasts
}

// NewPool returns a pool of owners with o's identity. It must be closed before o is.
func (o *Owner) NewPool() *Pool {
	p := &Pool{t: o.t, record: o.record, owners: map[*Owner]struct{}{}}
	p.record.Flags = 0
	return p
}

// Get checks out an owner that has no locks.
func (p *Pool) Get() (checkout Checkout, err error) {
	p.t.runner.WithLocalMutex(func() {
		switch {
		case p.owners == nil:
			err = os.ErrClosed
		case len(p.idle) > 0:
			checkout = p.checkOutIdleLocked()
		default:
			p.t.runner.Retain() // it cannot fail while the pool is open
			checkout.Owner = &Owner{t: p.t, record: p.record}
			p.owners[checkout.Owner] = struct{}{}
		}
	})
	return checkout, err
}

func (p *Pool) checkOutIdleLocked() Checkout {
	last := len(p.idle) - 1
	o := p.idle[last]
	p.idle = p.idle[:last]
	return Checkout{o, o.endedCheckouts}
}

// End ends a checkout, and reports whether it had lasted until now. If so, the caller has to unlock
// all that its owner holds and then call Put.
func (p *Pool) End(checkout Checkout) (lasted bool) {
	p.t.runner.WithLocalMutex(func() {
		lasted = p.lastsLocked(checkout)
		if lasted {
			checkout.Owner.endedCheckouts++
		}
	})
	return lasted
}

func (p *Pool) lastsLocked(checkout Checkout) bool {
	return p.owners != nil && checkout.serial == checkout.Owner.endedCheckouts
}

// Put takes back the owner of a checkout that has ended. Unless it is known to hold nothing, it is
// closed, so that no later checkout can find it with locks.
func (p *Pool) Put(o *Owner, holdsNothing bool) {
	kept := false
	p.t.runner.WithLocalMutex(func() {
		kept = holdsNothing && p.owners != nil && o.recordID() != 0 && len(p.idle) < maxIdleOwners
		if kept {
			p.idle = append(p.idle, o)
		} else {
			delete(p.owners, o)
		}
	})
	if !kept {
		o.Close()
	}
}

// Close ends all checkouts, with their waits and their locks.
func (p *Pool) Close() {
	var owners map[*Owner]struct{}
	p.t.runner.WithLocalMutex(func() {
		owners = p.owners
		p.owners = nil
		p.idle = nil
	})
	for o := range owners {
		o.Close()
	}
}
