// Package feed carries a mount's findings from its server to 'rlfs audit'.
//
// A client connects to the server's abstract socket, sends a [Request], and gets an empty list. From
// then on it gets the findings of its own descendants, and of no other process. When it shuts down its
// side, it gets those that are left, and the server hangs up. Programs of two releases may talk, so
// the messages only ever gain fields. They are in gob, since JSON would mend a path that is not UTF-8.
//
// Invariants: a request to the mount never waits for a client, and a client that does not read costs
// bounded memory. Hub.mu is the only mutex, and nothing is called under it.
package feed

import (
	"fmt"

	"github.com/rlfs/rlfs/internal/findings"
)

func socketPrefix(dev uint64) string { return fmt.Sprintf("@rlfs-audit/%d/", dev) }

// A Request says how a client wants its descendants watched.
type Request struct {
	// Abort asks for SIGABRT to a thread whose close would drop a lock.
	Abort  bool
	Accept []findings.Rule
	// Past asks instead for the latest findings of the user's processes, in one final batch.
	Past bool
}

// A batch has the findings since the last one.
type batch struct {
	Findings []findings.Finding
	LeftOut  int
	// LockedFiles counts all that the client's descendants have locked through this server.
	LockedFiles int
	// Final says that it is the answer to the client's shutdown.
	Final bool
}
