package locks

import (
	"context"
	"time"

	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/locate/holders"
	"github.com/rlfs/rlfs/internal/table"
)

// A lock outlives its taker's descriptor while another process has the description. This file keeps
// that from showing where POSIX programs do not expect it.

// execGrace is how long after a close a forked child may still be on its way to exec, which closes
// its copy of the descriptor.
const execGrace = 500 * time.Millisecond

// A blockerState is what has become of the lock that has refused a request.
type blockerState uint8

const (
	stillThere blockerState = iota
	// maybeGone says that its taker has been dropped, perhaps with the release left to the background.
	maybeGone
	gone
)

// waitForOwnClosedLock follows a refusal. If the blocker, which may be nil, is a lock that the
// caller's own process took and has just closed, it waits a moment for that to end.
func (r *request) waitForOwnClosedLock(ctx context.Context, blocker *table.Lock) blockerState {
	m := r.m
	isOwn := blocker != nil && blocker.Mount == m.config.Mount.Dev && blocker.PID == r.taker.pid && blocker.PID != 0
	if !isOwn {
		return stillThere
	}
	other, state := m.takerOfLock(blocker)
	d := m.descriptionOfLock(blocker.DescriptionID)
	if d == nil || state == dropped {
		return maybeGone
	}
	if state != orphaned || d == r.description {
		return stillThere
	}

	r.file.mu.Lock()
	left := execGrace - time.Since(other.closedAt)
	r.file.mu.Unlock()
	if left <= 0 {
		return stillThere
	}
	closedOnlyACopy := r.searchFor(blocker).HeldBy(r.taker.pid)
	if closedOnlyACopy {
		return stillThere
	}

	r.yield()
	select {
	case <-d.released:
		return gone
	case <-time.After(left):
	case <-ctx.Done():
	}
	return stillThere
}

// findLiveHolder returns the pid to report for a blocker. That is its taker's, unless the taker has
// closed the file or died. Programs pass it to kill, so then it is that of another process which has
// the description.
func (r *request) findLiveHolder(blocker *table.Lock) (pid int, found bool) {
	switch {
	case blocker.Mount == r.m.config.Mount.Dev:
		return r.findHolderOfOwnMount(blocker)
	case blocker.Mount == 0 || !blocker.Exited:
		return blocker.PID, true
	}
	pid = r.searchFor(blocker).Find()
	return pid, pid != 0
}

// findHolderOfOwnMount is findLiveHolder for a lock of this mount, of whose takers more is known.
func (r *request) findHolderOfOwnMount(blocker *table.Lock) (pid int, found bool) {
	t, state := r.m.takerOfLock(blocker)
	if t == nil || state == active {
		return blocker.PID, true
	}
	search := r.searchFor(blocker)
	search.Likely = int(t.lastHolder.Load())
	search.Unrelated = r.file.usersOfOtherDescriptions(blocker.DescriptionID)
	pid = search.Find()
	if pid == 0 {
		return 0, false
	}
	t.lastHolder.Store(int64(pid))
	return pid, true
}

// searchFor returns the search for the holders of a lock on a description's file.
func (d *description) searchFor(lock *table.Lock) *holders.Search {
	ino := d.file.m.config.Files.Source.InodeNumber(d.handle.Node.Inode)
	return &holders.Search{Lock: lock, Ino: ino, Run: selfclient.Do}
}

// usersOfOtherDescriptions returns the processes that lock a file through descriptions other than one.
func (f *file) usersOfOtherDescriptions(id uint64) (pids []int) {
	descriptions := f.descriptions()
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, d := range descriptions {
		for _, t := range d.takers {
			if d.id != id && t.state == active {
				pids = append(pids, t.pid)
			}
		}
	}
	return pids
}
