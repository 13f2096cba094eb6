package mirror

import (
	"cmp"
	"slices"

	"github.com/rlfs/rlfs/internal/table"
)

// The kernel keeps a file's locks in a list. Past coverAbove ranges one lock
// covers them all, gaps too, until no more than exactUpTo are left.
const exactUpTo, coverAbove = 1024, 1536

// Locks are those that a Union mirrors.
type Locks interface {
	// Held returns those in a range, by start. It may leave out one that lies under others of its type.
	Held(table.Range) ([]table.Lock, error)
	// Count may be 0 if the mirror is always to be exact.
	Count() int
}

// A Union is the kernel locks of one description, kept equal to the union of some locks in a table.
// Its user runs one method at a time, and changes those locks only through it.
type Union struct {
	Kernel
	// cover is nil while the mirror is exact. Otherwise it spans all ranges, and nothing is weakened.
	cover *table.Lock
	taken bool // the kernel has granted the cover
	// pins are ranges that stay locked for writing, whatever the table has there. They are sorted by start.
	pins []table.Lock
	// Stale says that the kernel may have more than the table, since that could not be read. Trim mends it.
	Stale bool
	// WeakenErr is the kernel's first refusal to give something up, as by a mount whose daemon has died.
	WeakenErr error
	// queued counts the requests that have their lock on the description and not yet in the table.
	queued int
}

// HasQueued reports whether a request has its lock on the description and not yet in the table.
// The description then has to stay.
func (u *Union) HasQueued() bool { return u.queued > 0 }

// Set is Kernel.Set, but weakens no pinned range.
func (u *Union) Set(typ table.Type, at table.Range) error {
	if typ == table.Write || len(u.pins) == 0 {
		return u.Kernel.Set(typ, at)
	}
	for _, gap := range uncovered(at, u.pins, table.Write) {
		if err := u.Kernel.Set(typ, gap); err != nil {
			return err
		}
	}
	return nil
}

// Pin replaces the pinned ranges. The kernel must have each locked for writing already. Those that are pinned no longer stay until a Trim.
func (u *Union) Pin(ranges ...table.Range) {
	u.pins = nil
	for _, at := range ranges {
		u.pins = append(u.pins, table.Lock{Range: at, Type: table.Write})
	}
	slices.SortFunc(u.pins, func(a, b table.Lock) int { return cmp.Compare(a.Start, b.Start) })
}

// HasPins reports whether any range is pinned.
func (u *Union) HasPins() bool { return len(u.pins) > 0 }

// Trim gives up what the kernel has in a range beyond the table's locks, the pins and the cover.
func (u *Union) Trim(locks Locks, at table.Range) {
	if u.cover == nil {
		u.Match(locks, at)
	}
}

// A PendingGrant is a lock that has been asked for in the kernel, and of which the table has yet to hear.
type PendingGrant struct {
	at         table.Range
	isCovered  bool // the covering lock stands for it
	downgrades bool
}

// BeginGrant takes a lock in the kernel. Whatever its result, EndGrant has to follow: after the table's
// grant if it succeeds, and otherwise at once.
func (u *Union) BeginGrant(locks Locks, r table.Request) (pending PendingGrant, err error) {
	pending.at = r.Range
	if u.cover != nil || locks.Count() > coverAbove {
		pending.isCovered = u.extendCover(locks, r)
		if pending.isCovered {
			return pending, nil
		}
	}
	// A downgrade leaves the kernel's write lock in place until the table has agreed.
	var held []table.Lock
	if r.Type == table.Read {
		held, err = locks.Held(r.Range)
	}
	pending.downgrades = hasWriteLock(held)
	for _, gap := range uncovered(r.Range, held, table.Write) {
		if err == nil {
			err = u.Set(r.Type, gap)
		}
	}
	return pending, err
}

// EndGrant brings the kernel's side down to what the table has, after a refusal by either or a downgrade.
func (u *Union) EndGrant(locks Locks, pending PendingGrant, isGranted bool) {
	if !pending.isCovered && (!isGranted || pending.downgrades) {
		u.Trim(locks, pending.at)
	}
}

// GrantAll takes some locks whose ranges do not overlap in the kernel, and then by grant in the table.
// If the kernel refuses one, it returns that one's index.
func (u *Union) GrantAll(locks Locks, requests []table.Request, grant func() error) (refused int, err error) {
	// The kernel cannot take several ranges at once. To ask first keeps a request that is bound to
	// fail from holding its other ranges for a moment, and so from refusing someone else.
	if len(requests) > 1 {
		for i, r := range requests {
			if blocker, _ := u.getAny(r.Type, r.Range); blocker != nil {
				return i, table.ErrKernelConflict
			}
		}
	}
	var begun []PendingGrant
	for refused = range requests {
		var pending PendingGrant
		pending, err = u.BeginGrant(locks, requests[refused])
		begun = append(begun, pending)
		if err != nil {
			break
		}
	}
	if err == nil {
		err = grant()
	}
	for _, pending := range slices.Backward(begun) {
		u.EndGrant(locks, pending, err == nil)
	}
	return refused, err
}

func hasWriteLock(locks []table.Lock) bool {
	return slices.ContainsFunc(locks, func(l table.Lock) bool { return l.Type == table.Write })
}

// extendCover takes one kernel lock over all ranges and the request's, or extends the one that
// there is. It reports whether the kernel has granted that.
func (u *Union) extendCover(locks Locks, r table.Request) bool {
	if u.cover == nil {
		held, err := locks.Held(table.Everything)
		if err != nil {
			return false
		}
		u.cover = &table.Lock{Range: r.Range, Type: table.Read}
		for i := range held {
			*u.cover = hull(u.cover, held[i].Range, held[i].Type)
		}
		u.taken = false
	}
	wanted := hull(u.cover, r.Range, r.Type)
	if !u.taken || wanted.Range != u.cover.Range || wanted.Type != u.cover.Type {
		u.taken = u.Set(wanted.Type, wanted.Range) == nil // an outsider may hold a gap
		*u.cover = wanted
	}
	return u.taken
}

// hull returns the least lock that is as strong as both l and another, and covers both.
func hull(l *table.Lock, at table.Range, typ table.Type) table.Lock {
	return table.Lock{Range: table.Range{Start: min(l.Start, at.Start), End: max(l.End, at.End)}, Type: max(l.Type, typ)}
}

// Release gives a range up in the kernel, except for what rest returns, and then by release in the table.
func (u *Union) Release(locks Locks, at table.Range, rest func() ([]table.Lock, error), release func() error) error {
	if u.cover == nil {
		if held, err := rest(); err == nil {
			u.match(at, held)
		}
	}
	err := release()
	if u.cover != nil && locks.Count() <= exactUpTo {
		u.cover = nil
		u.Match(locks, table.Everything)
	} else if err != nil {
		u.Trim(locks, at)
	}
	return err
}

// Match makes the kernel's locks in a range those of the table. If that cannot be read, they stay.
func (u *Union) Match(locks Locks, at table.Range) {
	held, err := locks.Held(at)
	if err != nil {
		u.Stale = true
		return
	}
	u.match(at, held)
}

// match weakens the kernel's locks in a range to those that are held. Each step only gives
// something up, which no other lock can stand in the way of, so it goes on after an error.
func (u *Union) match(at table.Range, held []table.Lock) {
	if len(held) == 0 {
		u.weaken(table.Unlock, at)
		return
	}
	for _, weak := range uncovered(at, held, table.Write) {
		free := uncovered(weak, held, table.Read)
		unlocked := make([]table.Lock, len(free))
		for i, gap := range free {
			unlocked[i].Range = gap
			u.weaken(table.Unlock, gap)
		}
		for _, read := range uncovered(weak, unlocked, table.Read) {
			u.weaken(table.Read, read)
		}
	}
}

func (u *Union) weaken(to table.Type, at table.Range) {
	err := u.Set(to, at)
	u.WeakenErr = cmp.Or(u.WeakenErr, err)
}

// Resume takes up kernel locks that an earlier process may have left in mid-change.
func (u *Union) Resume(locks Locks) {
	held, err := locks.Held(table.Everything)
	if err != nil {
		return
	}
	if len(held) > 0 && locks.Count() > exactUpTo {
		covered := u.extendCover(locks, table.Request{Range: held[0].Range, Type: table.Read})
		if covered {
			return
		}
	}
	u.match(table.Everything, held) // this also takes again the read locks that a Move had let go
}

// Move hands the mirror over to another description, without a moment in which the kernel lacks a lock.
// It reports whether it could: only read locks can be held by both.
func (u *Union) Move(locks Locks, to Kernel) bool {
	held, err := locks.Held(table.Everything)
	if err != nil || u.HasPins() || u.HasQueued() || hasWriteLock(held) {
		return false
	}
	u.cover = nil
	u.match(table.Everything, held)
	for i := range held {
		if to.Set(table.Read, held[i].Range) != nil {
			_ = to.Set(table.Unlock, table.Everything)
			return false
		}
	}
	_ = u.Set(table.Unlock, table.Everything)
	u.Kernel = to
	return true
}

// takeOver moves a write lock from another description to the Union. Both hold a read lock on the
// way, so no writer can come between. If a reader does, the last step fails and leaves a read lock,
// and the request goes on waiting. That is why no error matters here.
func (u *Union) takeOver(from Kernel, at table.Range) {
	_ = from.Set(table.Read, at)
	_ = u.Set(table.Read, at)
	_ = from.Set(table.Unlock, at)
	_ = u.Set(table.Write, at)
	u.queued++
}

// uncovered returns the parts of a range that no lock of at least that type covers. locks are sorted by start.
func uncovered(at table.Range, locks []table.Lock, least table.Type) (gaps []table.Range) {
	for i := range locks {
		l := &locks[i]
		if l.Type < least || l.End < at.Start || l.Start > at.End {
			continue
		}
		if l.Start > at.Start {
			gaps = append(gaps, table.Range{Start: at.Start, End: l.Start - 1})
		}
		if l.End >= at.End {
			return gaps
		}
		at.Start = l.End + 1
	}
	return append(gaps, at)
}
