package cache

import (
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/periodic"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A lock can stand for any file. SQLite, for one, trusts stat of the journal after a lock on the
// database (hasHotJournal in pager.c), and fstat of the database and the WAL after one on the WAL index
// (walCheckpoint and walIndexRecover in wal.c). The kernel answers those from what it was told up to
// attrs.CacheTime before. So each grant compares all that the kernel may still have with the source.

const (
	// toldFor is how long a node stays on record. The kernel's time begins only when the caller of
	// the request runs again, which is a little after the reply.
	toldFor = attrs.CacheTime + attrs.CacheTime/4
	// comparisonsPerPeriod bounds the work of all the grants of one attrs.CacheTime. The more grants
	// there are, the fewer nodes the kernel is allowed to cache.
	comparisonsPerPeriod = 20_000
	// minTold is how many it may cache however many grants there are: enough for a few databases.
	minTold = 12
	// grantsPerAsk and remoteGrantsPerAsk say how often a node has to be asked for before it is worth its
	// comparisons: once for so many grants. A node that is only opened and locked never is.
	grantsPerAsk       = 500
	remoteGrantsPerAsk = 10
)

// toldNodes has the nodes whose names or attributes the kernel may have cached.
type toldNodes struct {
	grants atomic.Uint64 // so far; it changes under mu
	pruner *periodic.Task

	mu      sync.Mutex // guards what follows
	nodes   map[*inodes.Node]told
	replies uint64 // so far
	// The latest grants are counted in two periods of the pruner.
	grantsNow, grantsBefore int
	// asks counts the present period's replies about nodes that are not on record.
	asks map[*inodes.Node]int
}

// told is what the kernel may have of one node.
type told struct {
	node  *inodes.Node
	until time.Duration // on the clock of proc.Uptime
	reply uint64        // the number of the latest reply that described the node
	// summary is zero if it is not known which attributes the kernel has.
	summary attrs.Summary
	dropped bool // the kernel has dropped the attributes since that reply
}

// A Ticket is the number of grants that came before a file was examined for a reply.
type Ticket uint64

// Ticket precedes the stat whose result a reply is to carry.
func (c *Cache) Ticket() Ticket { return Ticket(c.told.grants.Load()) }

// Tell precedes a reply that describes a node, and returns for how long the kernel may cache that.
func (c *Cache) Tell(n *inodes.Node, st *unix.Statx_t, ticket Ticket) time.Duration {
	t := &c.told
	t.mu.Lock()
	defer t.mu.Unlock()
	isWorthCaching := t.countAskLocked(n, c.source.IsLocal(n.Inode))
	// A grant since the stat has not seen this reply, which may be from before the last holder's change.
	if uint64(ticket) != t.grants.Load() || !isWorthCaching || !t.hasRoomLocked(n) {
		return 0
	}
	t.replies++
	entry := told{node: n, until: proc.Uptime() + toldFor, reply: t.replies, summary: attrs.SummaryOf(st)}
	// Of two replies that race, the kernel keeps whichever it takes first (attr_version in fs/fuse/inode.c).
	if old, found := t.nodes[n]; found && !old.dropped && old.summary != entry.summary {
		entry.summary = attrs.Summary{}
	}
	t.nodes[n] = entry
	t.pruner.Start()
	return attrs.CacheTime
}

// recentGrantsLocked estimates the grants of one period. The present period may have only just begun.
func (t *toldNodes) recentGrantsLocked() int { return max(t.grantsNow, t.grantsBefore) }

// countAskLocked counts a reply about a node, and reports whether there have been enough to cache it.
func (t *toldNodes) countAskLocked(n *inodes.Node, isLocal bool) (isWorthCaching bool) {
	grants := t.recentGrantsLocked()
	needed := grants / remoteGrantsPerAsk
	if isLocal {
		needed = grants / grantsPerAsk
	}
	if _, isRenewal := t.nodes[n]; isRenewal || needed == 0 {
		return true
	}
	t.asks[n]++
	return t.asks[n] > needed
}

// hasRoomLocked reports whether the kernel may cache a node. Directories get more room, since every
// path leads through them.
func (t *toldNodes) hasRoomLocked(n *inodes.Node) bool {
	grants := t.recentGrantsLocked()
	if grants == 0 {
		return true
	}
	room := max(comparisonsPerPeriod/grants, minTold)
	if n.IsDir {
		room *= 2
	}
	if _, isRenewal := t.nodes[n]; isRenewal {
		room++
	}
	return len(t.nodes) < room
}

// AssumeTold says that the kernel may have cached anything of a node just now.
func (c *Cache) AssumeTold(n *inodes.Node) {
	t := &c.told
	t.mu.Lock()
	defer t.mu.Unlock()
	t.nodes[n] = told{node: n, until: proc.Uptime() + toldFor}
	t.pruner.Start()
}

// prune forgets the nodes whose time is over, and begins a new period.
func (t *toldNodes) prune() (again bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// The map is made anew, since a walk of one that was once large stays slow.
	now := proc.Uptime()
	left := map[*inodes.Node]told{}
	for n, entry := range t.nodes {
		if entry.until > now {
			left[n] = entry
		}
	}
	t.nodes = left
	t.asks = map[*inodes.Node]int{}
	t.grantsBefore = t.grantsNow
	t.grantsNow = 0
	return len(left) > 0 || t.grantsBefore > 0
}

// countGrant appends the nodes on record to a list.
func (t *toldNodes) countGrant(list []told) []told {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.grants.Add(1)
	t.grantsNow++
	if t.grantsNow == 1 {
		t.pruner.Start()
	}
	for _, entry := range t.nodes {
		list = append(list, entry)
	}
	return list
}

// markDropped follows a drop of a node's attributes, unless the kernel has been told new ones meanwhile.
func (t *toldNodes) markDropped(was *told) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if entry, found := t.nodes[was.node]; found && entry.reply == was.reply {
		entry.dropped = true
		t.nodes[was.node] = entry
	}
}

// forget takes a node off the record, unless the kernel has been told of it meanwhile.
func (t *toldNodes) forget(was *told) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.nodes[was.node].reply == was.reply {
		delete(t.nodes, was.node)
	}
}

// refreshTold makes the kernel drop the names and attributes that are out of date, for every node but one.
func (c *Cache) refreshTold(except *inodes.Node, yield func()) {
	var few [2 * minTold]told
	list := c.told.countGrant(few[:0])
	for i := range list {
		if entry := &list[i]; entry.node != except && entry.until > proc.Uptime() {
			c.refreshNode(entry, yield)
		}
	}
}

func (c *Cache) refreshNode(entry *told, yield func()) {
	n := entry.node
	// A source that is not known to be local may cost a round trip for each node, so those attributes are simply dropped.
	var st unix.Statx_t
	var checked inodes.Dentry
	if c.source.IsLocal(n.Inode) {
		var found bool
		if st, checked, found = c.statByName(n); !found && !entry.dropped {
			st = c.statByDescriptor(n)
		}
	}
	if !entry.dropped && (entry.summary == attrs.Summary{} || entry.summary != attrs.SummaryOf(&st)) {
		c.kernel.DropAttributes(n.ID)
		c.told.markDropped(entry)
		entry.dropped = true
	}
	hasName := false
	for _, d := range c.nodes.Dentries(n) {
		if d != checked {
			c.refreshName(n, d, yield)
		}
		hasName = hasName || d.State == inodes.Valid
	}
	if entry.dropped && !hasName {
		c.told.forget(entry) // so that files which come and go leave room for the others
	}
}

// statByDescriptor describes the root, or an open file that has lost its name. For any other node the
// result is zero.
func (c *Cache) statByDescriptor(n *inodes.Node) (st unix.Statx_t) {
	fd := c.nodes.OpenFD(n)
	if fd == nil && n.IsRoot() {
		fd, _ = c.nodes.Find(n) // the root always has a descriptor
	}
	if fd != nil {
		defer fd.Release()
		st, _ = source.Stat(fd.Num) // a zero result counts as a change
	}
	return st
}
