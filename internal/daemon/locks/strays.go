package locks

import (
	"context"
	"time"

	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/locate/holders"
	"github.com/rlfs/rlfs/internal/table"
)

// A lock outlives its taker's descriptor while another process has the description. This file
// keeps that from showing where POSIX programs do not expect it.

// execGrace is how long after a close a forked child may still be on its way to exec, which closes its copy.
const execGrace = 500 * time.Millisecond

// outlastedOwnLock follows a refusal. If the blocker, which may be nil, is a lock that the caller's
// process took and has just closed, it waits for that to end. It reports whether it has ended.
func (c *call) outlastedOwnLock(ctx context.Context, blocker *table.Lock) bool {
	if blocker == nil || blocker.Mount != c.m.Mount.Dev || blocker.PID != c.taker.pid || blocker.PID == 0 {
		return false
	}
	other, state := c.m.takerBehind(blocker)
	d := c.m.known(blocker.DescriptionID - c.m.families)
	if d == nil || state == dropped {
		return c.retryOnce()
	}
	if state != stray || d == c.description {
		return false
	}
	c.file.mu.Lock()
	left := execGrace - time.Since(other.closedAt)
	c.file.mu.Unlock()
	if left <= 0 || c.searchFor(blocker).HeldBy(c.taker.pid) { // it has closed only a copy
		return false
	}
	c.yield()
	select {
	case <-d.released:
		return true
	case <-time.After(left):
	case <-ctx.Done():
	}
	return false
}

// retryOnce is for a blocker that has been released since the refusal, or is being released in the background.
func (c *call) retryOnce() bool {
	first := !c.retried
	c.retried = true
	return first
}

// nameLiveHolder gives a blocker the pid of a process that has it, in place of that of a
// taker which has closed the file or died. It reports false if it has found none.
func (c *call) nameLiveHolder(blocker *table.Lock) bool {
	if blocker.Mount == 0 {
		return true
	}
	search := c.searchFor(blocker)
	var taker *taker
	if blocker.Mount == c.m.Mount.Dev {
		var state state
		taker, state = c.m.takerBehind(blocker)
		if taker == nil || state == active {
			return true
		}
		search.Likely = int(taker.holder.Load())
		search.Unrelated = c.m.otherTakers(c.file, blocker.DescriptionID)
	} else if !blocker.Exited {
		return true
	}
	pid := search.Find()
	if pid == 0 {
		return false
	}
	if taker != nil {
		taker.holder.Store(int64(pid))
	}
	blocker.PID = pid
	return true
}

func (c *call) searchFor(lock *table.Lock) *holders.Search {
	return &holders.Search{Lock: lock, Ino: c.m.Files.Number(c.handle), Run: selfclient.Do}
}

// otherTakers returns the processes that use a file through descriptions other than one.
func (m *Manager) otherTakers(f *file, family uint64) (pids []int) {
	descriptions := m.descriptionsOf(f)
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, d := range descriptions {
		for _, t := range d.takers {
			if d.family != family && t.state == active {
				pids = append(pids, t.pid)
			}
		}
	}
	return pids
}
