package feed

import (
	"encoding/gob"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sys/abstract"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

const (
	maxClients = 256
	maxRequest = 1 << 20
)

// A Hub counts a server's findings, and passes them to its clients. Its zero value has none.
type Hub struct {
	watching atomic.Int32 // len(clients)
	aborting atomic.Int32 // clients that have asked for Abort

	mu      sync.Mutex // guards these, and each client's pending and locked
	counts  map[findings.Kind]uint64
	clients []*client
	past    []pastFinding // the latest of different processes and files
}

type client struct {
	Request
	peer    *unix.Ucred
	pending findings.Set
	locked  findings.FileCount
	wake    chan struct{}
}

// Serve takes clients for the mount with a device number, until the result is closed.
func (h *Hub) Serve(dev uint64) (io.Closer, error) {
	slots := make(chan struct{}, maxClients)
	return abstract.Serve(socketPrefix(dev), func(conn *net.UnixConn, peer *unix.Ucred) {
		select {
		case slots <- struct{}{}:
			go func() {
				h.serveClient(conn, peer)
				<-slots
			}()
		default:
			_ = conn.Close()
		}
	})
}

func (h *Hub) serveClient(conn *net.UnixConn, peer *unix.Ucred) {
	defer func() { _ = conn.Close() }()
	c := &client{peer: peer, wake: make(chan struct{}, 1)}
	_ = conn.SetReadDeadline(time.Now().Add(answerTime))
	// A client in another pid namespace has no descendants that can be told.
	if err := gob.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&c.Request); err != nil || peer.Pid == 0 {
		return
	}
	if c.Past {
		_ = conn.SetWriteDeadline(time.Now().Add(answerTime))
		_ = gob.NewEncoder(conn).Encode(batch{Findings: h.pastOf(peer.Uid), Final: true})
		return
	}
	_ = conn.SetReadDeadline(time.Time{})
	h.add(c)
	defer h.remove(c)

	shutDown := make(chan struct{})
	go func() {
		_, _ = conn.Read(make([]byte, 1)) // whatever ends it ends the client
		close(shutDown)
	}()
	encoder := gob.NewEncoder(conn)
	for final := false; ; {
		h.mu.Lock()
		next := batch{Findings: c.pending.Findings, LeftOut: c.pending.LeftOut, LockedFiles: c.locked.Len(), Final: final}
		c.pending = findings.Set{}
		h.mu.Unlock()
		if err := encoder.Encode(next); err != nil || final {
			return
		}
		select {
		case <-c.wake:
		case <-shutDown:
			final = true
		}
	}
}

func (h *Hub) add(c *client) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.clients = append(slices.Clone(h.clients), c)
	h.watching.Add(1)
	if c.Abort {
		h.aborting.Add(1)
	}
}

func (h *Hub) remove(c *client) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.clients = slices.DeleteFunc(slices.Clone(h.clients), func(other *client) bool { return other == c })
	h.watching.Add(-1)
	if c.Abort {
		h.aborting.Add(-1)
	}
}

// watchersOf returns the clients that a process descends from.
func (h *Hub) watchersOf(pid int) (watchers []*client) {
	h.mu.Lock()
	clients := h.clients // it is replaced, and never changed in place
	h.mu.Unlock()
	for len(clients) > 0 && pid > 0 {
		pid = proc.ParentOf(pid)
		for _, c := range clients {
			if int(c.peer.Pid) == pid {
				watchers = append(watchers, c)
			}
		}
	}
	return watchers
}

// PublisherFor returns the function that takes a finding of a process, even after that has ended.
func (h *Hub) PublisherFor(pid int) (publish func(findings.Finding)) {
	watchers := h.watchersOf(pid)
	return func(f findings.Finding) { h.publish(f, watchers) }
}

func (h *Hub) publish(f findings.Finding, watchers []*client) {
	for _, c := range watchers {
		findings.Accept(c.Accept, &f)
		h.mu.Lock()
		c.pending.Add(&f)
		h.mu.Unlock()
		select {
		case c.wake <- struct{}{}:
		default:
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.counts == nil {
		h.counts = map[findings.Kind]uint64{}
	}
	h.counts[f.Kind] += uint64(f.Count)
	h.rememberLocked(&f)
}

// IsWatched is a quick check that precedes CountLockedFile.
func (h *Hub) IsWatched() bool { return h.watching.Load() > 0 }

// CountLockedFile counts a file that a process has locked.
func (h *Hub) CountLockedFile(pid int, path string) {
	for _, c := range h.watchersOf(pid) {
		h.mu.Lock()
		c.locked.Add(path)
		h.mu.Unlock()
	}
}

// Count returns how often something of a kind has been found.
func (h *Hub) Count(kind findings.Kind) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.counts[kind]
}

// MayAbort is a quick check that precedes WantsAbort.
func (h *Hub) MayAbort() bool { return h.aborting.Load() > 0 }

// WantsAbort reports whether a client has asked to stop the thread of a finding.
func (h *Hub) WantsAbort(f *findings.Finding) bool {
	target, found := proc.UIDsOf(f.Thread)
	return found && slices.ContainsFunc(h.watchersOf(f.PID), func(c *client) bool {
		return c.Abort && !findings.Accept(c.Accept, new(*f)) && maySignal(c.peer.Uid, target)
	})
}

// maySignal is the rule of kill(2). A root server must not signal for a user whom the kernel would refuse.
func maySignal(sender uint32, target proc.UIDs) bool {
	return sender == 0 || sender == target.Real || sender == target.Saved
}
