// Package ownership decides who the owner of a request is. It is pure: all that
// it knows is in its arguments.
//
// A taker is one process that locks through one open file description, with one
// lock_owner: the kernel's token for the process (classic calls) or for the
// description (F_OFD_* and flock). In the table its family is its description and
// its group is its lock_owner, and a mode is the scope that says which takers count as one.
package ownership

import (
	"strings"

	"github.com/rlfs/rlfs/internal/table"
)

// Mode is an --owner mode. Its zero value is that of a file before its first request.
type Mode table.Scope

// The modes. Under Auto, takers are one only if they are one process on one description: that is the fork guard.
const (
	Auto        = Mode(table.SameBoth)
	Description = Mode(table.SameDescription)
	Process     = Mode(table.SameLockOwner)
)

// Request is what a decision needs to know of a lock request.
type Request struct {
	table.Range
	Flock bool
	Takes bool // it asks for a lock: it is no unlock or query
	// Path returns the file's name from the mount's root. Idle reports whether the file has no locks and no other requests.
	Path func() string
	Idle func() bool
}

// SQLite's SHARED lock on a database, and the bytes that it locks in a WAL's index.
var sqliteShared, sqliteIndex = table.Range{Start: 0x40000002, End: 0x40000002 + 509}, table.Range{Start: 120, End: 128}

// Decide returns the scope of a request on a file that is in a mode, and the file's mode from then on.
func (r *Rules) Decide(mode Mode, request *Request) (table.Scope, Mode) {
	if request.Flock {
		return table.Scope(Description), mode
	}
	// A file keeps its mode for as long as it has locks.
	mayDiffer := mode != r.fallback || len(r.globs) > 0
	if mode == 0 || request.Takes && mayDiffer && request.Idle() {
		mode = r.modeOf(request.Path)
	}
	// SQLite locks through one connection's descriptor and unlocks through another's, and counts on a dead writer's locks going.
	inIndex := sqliteIndex.Start <= request.Start && request.End <= sqliteIndex.End
	if request.Takes && mode == Auto && (request.Range == sqliteShared || inIndex && strings.HasSuffix(request.Path(), "-shm")) {
		mode = Process
	}
	return table.Scope(mode), mode
}

// Closer is who closes a descriptor of a taker's description.
type Closer uint8

// The closers.
const (
	Another     Closer = iota // another process
	ItsProcess                // the taker's process, but the taker stands for the description
	TakerItself               // the process that the taker stands for
)

// OnClose returns what a close means for a taker's locks. ends says that they go at once.
func OnClose(mode Mode, closer Closer) (how table.CloseKind, ends bool) {
	switch {
	case closer == Another:
		return table.ClosedByOther, false
	case closer == TakerItself && mode == Auto:
		return table.Abandoned, false
	}
	return table.ClosedByTaker, closer == TakerItself && mode == Process
}

// Access is how a read or write stands to a lock that it meets.
type Access struct {
	SameDescription, SameProcess bool
	// OfDescription says that the lock is an F_OFD_* one, or the library's.
	OfDescription, Abandoned bool
}

// Owns reports whether the lock is the accessor's own.
func (a Access) Owns(mode Mode) bool {
	if !a.SameDescription {
		return mode == Process && a.SameProcess && !a.OfDescription
	}
	return a.SameProcess || a.OfDescription || a.Abandoned || mode == Description
}
