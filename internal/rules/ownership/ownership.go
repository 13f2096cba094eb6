// Package ownership has the rules of --owner: who the owner of a request is, and what a close does
// to that owner's locks. They are plain functions, with no state and no mutex.
//
// A taker is one process that locks through one open file description, with one lock_owner. That is
// the kernel's token for the process in a classic fcntl call, and for the description in an F_OFD_*
// call or a flock. The table stores both the description and the lock_owner of each taker. A mode
// has the table.Scope that says which takers count as one.
//
// sqlite.go has the further rules of the SQLite guard, and fork.go those for a connection that a child inherits.
package ownership

import (
	"github.com/rlfs/rlfs/internal/table"
)

// Mode is an --owner mode. Its zero value is that of a file before its first request. Modes are
// stored in the state log, so their values never change.
type Mode table.Scope

// The modes. Under Auto, takers are one only if they are one process on one description: that is the fork guard.
const (
	undecided   Mode = 0
	Auto             = Mode(table.SameBoth)
	Description      = Mode(table.SameDescription)
	Process          = Mode(table.SameLockOwner)
	// SQLite is what Auto becomes on a file of SQLite's. No option asks for it.
	SQLite Mode = 4
)

func (m Mode) scope() table.Scope {
	if m == SQLite {
		return table.SameBoth
	}
	return table.Scope(m)
}

// endsWithTaker reports whether a taker's locks end when it closes, whoever else has its description.
// SQLite counts on a dead writer's locks going. LeavesHoldBehind has the one exception.
func (m Mode) endsWithTaker() bool { return m == Process || m == SQLite }

// Request is what a decision needs to know of a lock request.
type Request struct {
	table.Range
	Flock bool
	Takes bool // it asks for a lock: it is no unlock or query
	// Path returns the file's name from the mount's root. Idle reports whether the file has no locks and no other requests.
	Path func() string
	Idle func() bool
	// ReadsOnly reports whether the taker has a read lock on exactly that range.
	ReadsOnly func(table.Range) bool
}

// Decide returns the scope of a request on a file that is in a mode, and the file's mode from then on.
func (r *Rules) Decide(mode Mode, request *Request) (table.Scope, Mode) {
	if request.Flock {
		return table.SameDescription, mode
	}
	// A file keeps its mode for as long as it has locks, even if it is renamed meanwhile.
	mayDiffer := mode != r.fallback || len(r.globs) > 0
	if mode == undecided || request.Takes && mayDiffer && request.Idle() {
		mode = r.modeOf(request.Path)
	}
	if request.Takes && mode == Auto && provesSQLite(request) {
		mode = SQLite
	}
	return mode.scope(), mode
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
func OnClose(mode Mode, closer Closer) (kind table.CloseKind, ends bool) {
	switch {
	case closer == Another:
		return table.ClosedByOther, false
	case closer == TakerItself && mode == Auto:
		// The fork guard ends here: whoever else has the description may now take the locks over.
		return table.Abandoned, false
	case closer == TakerItself && mode.endsWithTaker():
		return table.ClosedByTaker, true
	}
	return table.ClosedByTaker, false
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
		return (mode == Process || mode == SQLite) && a.SameProcess && !a.OfDescription
	}
	return a.SameProcess || a.OfDescription || a.Abandoned || mode == Description
}
