package fusedev

import (
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/daemon/selfclient"
)

// A request to a stalled source keeps its thread. So only so many requests of a class run at once,
// and only a few of those for one file. The rest wait as plain bytes.
const (
	// MaxRunning is the limit for the two large classes, queries and changes.
	MaxRunning = 256
	// maxRunningSmall is the limit for each of the other classes.
	maxRunningSmall = 64
	// maxRunningPerNode keeps one stalled file from taking all the places of a class.
	maxRunningPerNode = 32
)

// limiters has a mount's limiter for each class of request. A request never waits for another of
// its own class, or a full limiter could deadlock.
//
// Changes have a class of their own, since they stall on a frozen or full disk, on which files can
// still be opened, read, listed, locked and closed.
type limiters struct{ queries, changes, reads, releases, ioctls *limiter }

func newLimiters() limiters {
	return limiters{
		queries:  newLimiter(MaxRunning),
		changes:  newLimiter(MaxRunning),
		reads:    newLimiter(maxRunningSmall),
		releases: newLimiter(maxRunningSmall),
		ioctls:   newLimiter(maxRunningSmall),
	}
}

// of returns the limiter of a request's class, or nil for a request that needs none.
func (l *limiters) of(in *fuse.InHeader) *limiter {
	// The daemon has only a few client threads, and other requests wait for them.
	if IsForget(in.Opcode) || selfclient.Is(in.Pid) {
		return nil
	}
	switch in.Opcode {
	case OpRelease, OpReleaseDir: // lock requests and statfs wait for these
		return l.releases
	case OpRead: // a client thread that drops pages waits for these
		return l.reads
	case OpIoctl: // these wait for client threads
		return l.ioctls
	case OpLookup, OpGetAttr, OpStatx, OpReadlink, OpStatFS, OpGetXAttr, OpListXAttr,
		OpOpen, OpLseek, OpFlush, OpOpenDir, OpReadDir, OpReadDirPlus:
		return l.queries
	}
	return l.changes
}

// A limiter bounds how many requests of one class run at once. A nil limiter admits all.
type limiter struct {
	limit int

	mu      sync.Mutex // guards what follows
	total   int
	running map[uint64]int      // by node
	waiting map[uint64][][]byte // by node, oldest first
	starved []uint64            // the nodes that have requests waiting and none running, oldest first
}

func newLimiter(limit int) *limiter {
	return &limiter{limit: limit, running: map[uint64]int{}, waiting: map[uint64][][]byte{}}
}

// enter reports whether a request may run now. If not, it keeps a copy for leave to return.
func (l *limiter) enter(node uint64, request []byte) (admitted bool) {
	if l == nil {
		return true
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.total < l.limit && l.running[node] < maxRunningPerNode {
		l.total++
		l.running[node]++
		return true
	}
	if l.running[node] == 0 && l.waiting[node] == nil {
		l.starved = append(l.starved, node)
	}
	l.waiting[node] = append(l.waiting[node], slices.Clone(request))
	return false
}

// leave ends a request. It returns another that the caller has to run in its place, or nil.
func (l *limiter) leave(node uint64) (next []byte) {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running[node]--
	if l.running[node] == 0 {
		delete(l.running, node)
	}

	// The place goes to a starved node if there is one, and otherwise stays with this node.
	if len(l.starved) > 0 {
		if l.running[node] == 0 && l.waiting[node] != nil {
			l.starved = append(l.starved, node)
		}
		node = l.starved[0]
		l.starved = l.starved[1:]
	}
	queue := l.waiting[node]
	if queue == nil {
		l.total--
		return nil
	}
	l.running[node]++
	l.waiting[node] = queue[1:]
	if len(queue) == 1 {
		delete(l.waiting, node)
	}
	return queue[0]
}
