package ownership

import (
	"slices"

	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/table"
)

// The SQLite guard lets each copy of the SQLite library in a process behave as if it had a process to
// itself.
//
// A copy takes and releases nearly every lock through one descriptor, so those simply belong to their
// description. The exception is SHARED. A copy takes it once for all its connections, through the
// first one's descriptor, and may upgrade, downgrade or release it through any other's. Such a lock
// is called a hold here. A request does not say which copy makes it. But it does show whether that
// copy has a hold already, and if so, one of the process's holds is moved to the request's
// description first. After that the request is an ordinary one.
//
// A copy closes none of its descriptors while it has a hold. So a hold that is on any of that
// copy's descriptions lasts as long as it must.

// provesSQLite reports whether a request for a lock can only be SQLite's. Another program might lock
// one of the single bytes by chance. Away from the usual offset, it might even lock those 510, so
// there the request has to come as SQLite's does: under a read lock on the PENDING byte.
func provesSQLite(request *Request) bool {
	page := dblocks.LockPageOf(request.Range)
	if page == 0 {
		return dblocks.IsInWALIndex(request.Range, request.Path)
	}
	return page == dblocks.UsualLockPage || request.ReadsOnly(page.Pending())
}

// A SQLiteRequest is a request that concerns the SHARED bytes of a database.
type SQLiteRequest struct {
	Page dblocks.LockPage
	Type table.Type
	// Own has the locks in the lock page that the request's taker has.
	Own []table.Lock
	// BeganExclusive says that the taker's last such request was for EXCLUSIVE, and implied no hold.
	BeganExclusive bool
	// HasReadWAL reports whether the description's connection may have opened the database's WAL.
	HasReadWAL func() bool
}

// ConcernsShared reports whether a request is one that [SQLiteRequest.ImpliesHold] has to judge.
func ConcernsShared(page dblocks.LockPage, at table.Range, typ table.Type) bool {
	return page != 0 && (at == page.Shared() || typ == table.Unlock && at.Covers(page.Shared()))
}

// HasOwnHold reports whether the request's taker has a lock on the SHARED bytes.
func (r *SQLiteRequest) HasOwnHold() bool {
	return slices.ContainsFunc(r.Own, func(l table.Lock) bool { return l.Overlaps(r.Page.Shared()) })
}

// ImpliesHold reports whether the copy that makes the request has a hold already. In doubt it answers
// no, and the request then conflicts with all holds but its taker's own.
func (r *SQLiteRequest) ImpliesHold() bool {
	isWriter := slices.ContainsFunc(r.Own, func(l table.Lock) bool { return l.Type == table.Write })
	switch {
	case r.Type == table.Unlock, isWriter:
		return true
	case r.Type == table.Read:
		return false // only a writer downgrades
	}
	// Since SQLite 3.41, the last connection to leave a WAL database asks for EXCLUSIVE without
	// PENDING, and that may be the first call on its descriptor. The unix-excl VFS begins with the same
	// call, and has no hold. But it has not yet opened the WAL, nor will it while it is refused.
	return r.HasOwnHold() || !r.BeganExclusive && r.HasReadWAL()
}

// A Doubt arises when a process has several holds, and one is used through a description that has
// none. Which one is meant cannot be known. So all the locks stay, and the doubt says how many holds
// they still stand for. The zero value is no doubt: each lock is one hold.
type Doubt struct {
	// Among has the handles of the descriptions whose locks are in doubt.
	Among []uint64
	Holds int
}

// Concerns reports whether a description's lock is in doubt.
func (d Doubt) Concerns(handle uint64) bool { return slices.Contains(d.Among, handle) }

// Count returns how many holds a process has, given the descriptions through which it has SHARED.
// There cannot be more holds in doubt than locks are left, which covers a close without an unlock.
func (d Doubt) Count(holders []uint64) int {
	inDoubt := 0
	for _, handle := range holders {
		if d.Concerns(handle) {
			inDoubt++
		}
	}
	return len(holders) - inDoubt + min(d.Holds, inDoubt)
}

// WithNewHold returns the doubt once a description is known to have a hold that was not counted so far.
func (d Doubt) WithNewHold(handle uint64) Doubt {
	others := slices.DeleteFunc(slices.Clone(d.Among), func(other uint64) bool { return other == handle })
	if len(others) <= d.Holds {
		return Doubt{}
	}
	return Doubt{others, d.Holds}
}

// A Move gives one of a process's holds to a description, in three steps. The count of holds is right
// after each, so a server that dies between them can begin again.
type Move struct {
	// Before is the doubt to record first.
	Before Doubt
	// The description then gets a read lock on the SHARED bytes. If ReplacesAll is set, the process's
	// other descriptions lose theirs at the same moment.
	ReplacesAll bool
	// After is the doubt to record last.
	After Doubt
}

// MoveTo plans a move to one description. holders is as for Count, and must not be empty.
func (d Doubt) MoveTo(handle uint64, holders []uint64) Move {
	count := d.Count(holders)
	if count == 1 {
		return Move{Before: d, ReplacesAll: true}
	}
	all := holders
	if !slices.Contains(all, handle) {
		all = append(slices.Clone(all), handle)
	}
	return Move{Before: Doubt{all, count}, After: Doubt{all, count - 1}.WithNewHold(handle)}
}
