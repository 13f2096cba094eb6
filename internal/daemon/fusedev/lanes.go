package fusedev

import (
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/daemon/selfclient"
)

// A request to a stalled source keeps its thread. So only so many of a kind run
// at once, and only a few of those for one file. The rest wait as plain bytes.
const (
	perLane      = 256
	perSmallLane = 64
	perNode      = 32
)

// A lane is one kind of request. Changes have their own, since they stall on a frozen
// or full disk, on which files can still be opened, read, listed, locked and closed.
type lane struct {
	limit   int
	mu      sync.Mutex
	total   int
	running map[uint64]int // by node
	waiting map[uint64][][]byte
	starved []uint64 // the nodes of waiting that have nothing running, oldest first
}

func newLane(limit int) *lane {
	return &lane{limit: limit, running: map[uint64]int{}, waiting: map[uint64][][]byte{}}
}

// enter reports whether a request may run now. If not, it keeps a copy for leave to return.
func (l *lane) enter(node uint64, request []byte) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.total < l.limit && l.running[node] < perNode {
		l.total++
		l.running[node]++
		return true
	}
	if l.running[node] == 0 && l.waiting[node] == nil {
		l.starved = append(l.starved, node)
	}
	l.waiting[node] = append(l.waiting[node], append([]byte(nil), request...))
	return false
}

// leave ends a request. It returns another that the caller has to run in its place, or nil.
func (l *lane) leave(node uint64) (next []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running[node]--
	if l.running[node] == 0 {
		delete(l.running, node)
	}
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
	if l.waiting[node] = queue[1:]; len(queue) == 1 {
		delete(l.waiting, node)
	}
	return queue[0]
}

// of returns nil for a request that needs no limit. A request never waits for another of its own lane.
func (l *lanes) of(in *fuse.InHeader) *lane {
	if forgets(in.Opcode) || selfclient.Is(in.Pid) { // there are only a few clients, and other requests wait for them
		return nil
	}
	switch in.Opcode {
	case opRelease, opReleaseDir: // lock requests and statfs wait for these
		return l.releases
	case opRead: // a client that drops pages waits for these
		return l.reads
	case opIoctl: // these wait for clients
		return l.ioctls
	case opLookup, opGetAttr, opStatx, opReadlink, opStatFS, opGetXAttr, opListXAttr,
		opOpen, opLseek, opFlush, opOpenDir, opReadDir, opReadDirPlus:
		return l.looks
	}
	return l.changes
}

// lanes are those of one mount.
type lanes struct{ looks, changes, reads, releases, ioctls *lane }

func newLanes() lanes {
	return lanes{newLane(perLane), newLane(perLane), newLane(perSmallLane), newLane(perSmallLane), newLane(perSmallLane)}
}
