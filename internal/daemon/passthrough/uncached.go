package passthrough

import (
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/cache"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
)

// A SQLite connection makes no call for a shared lock that another of its process has already (unixLock
// and unixShmLock in os_unix.c). No grant then refreshes its view. So the kernel must not cache the two
// facts that it goes by, and that an outsider can change under such a lock.

// mayCacheName is false for a journal. SQLite takes one that it can stat but not open for a hot one
// (hasHotJournal in pager.c).
func mayCacheName(name string) bool { return !strings.HasSuffix(name, dblocks.JournalSuffix) }

// tell returns how long the kernel may cache a reply, as Cache.Tell does. The exception is a WAL index with
// passthrough, which is never cached: an outsider may extend it, and a reader fails if fstat shows it to be too
// short (unixShmMap in os_unix.c). Without passthrough, no outsider has the index open meanwhile.
func (fs *FS) tell(n *inodes.Node, st *unix.Statx_t, ticket cache.Ticket) time.Duration {
	if strings.HasSuffix(fs.Nodes.Name(n.ID), dblocks.IndexSuffix) && fs.Handles.UsesPassthrough() {
		return 0
	}
	return fs.Cache.Tell(n, st, ticket)
}
