package ownership

import (
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/table"
)

// A WAL connection has two read locks for as long as it is open: SHARED, and the connection byte of the index.
// A child that has inherited it believes in both, and has neither. These rules keep its commits safe.
//
//   - A hold on a WAL database outlasts its taker while the description is open, so that nobody removes the
//     WAL before a child has begun. Such a hold is called left behind.
//   - A process that asks for another lock of the index without the connection byte gets both locks first.
//   - If the connection has gone stale by then, it gets neither, and may only read.
//
// The connection byte does not outlast its taker. It tells a newcomer to trust the index, and a program in
// exclusive locking mode changes the WAL without the index.

// LeavesHoldBehind reports whether a hold outlasts its taker's close. With a rollback journal it would keep
// writers out. One is enough for a description.
func LeavesHoldBehind(hold table.Type, inWALMode, descriptionHasAnother bool) bool {
	return hold == table.Read && inWALMode && !descriptionHasAnother
}

// An Inherited connection is what is known of one when a child begins to use it.
type Inherited struct {
	// HasNames says that its WAL and its index are the files of those names.
	HasNames bool
	// HasOtherUser says that some process has the connection byte, and so has kept the index true.
	HasOtherUser bool
	// WasHeld says that a hold has been on the database ever since the connection was in use.
	WasHeld bool
}

// IsCurrent reports whether the connection shows the database as it is.
func (c Inherited) IsCurrent() bool { return c.HasNames && (c.HasOtherUser || c.WasHeld) }

// ChangesDatabase reports whether a request on an index is a writer's or a checkpointer's.
func ChangesDatabase(at table.Range, typ table.Type) bool {
	return typ == table.Write && (at.Overlaps(dblocks.WriterByte) || at.Overlaps(dblocks.CheckpointerByte))
}

// An ExclusiveRequest is one for EXCLUSIVE that only holds which were left behind would refuse.
type ExclusiveRequest struct {
	// IsConnected says that its process has the connection byte, or has inherited a connection.
	IsConnected bool
	// SharesEveryDescription says that its process locks through the description of each such hold. Otherwise
	// a hold is kept for another connection, which some other child may yet use.
	SharesEveryDescription bool
	WasRefused             bool
}

// EndsHoldsLeftBehind reports whether they yield. They are there to refuse a connection that closes, which is
// connected and asks once (sqlite3WalClose in wal.c). Any other request needs the database to itself, and an
// idle child must not keep it out. A child that is woken later finds its connection stale.
func (r ExclusiveRequest) EndsHoldsLeftBehind() bool {
	return !r.IsConnected || r.SharesEveryDescription || r.WasRefused
}
