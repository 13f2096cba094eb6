package locks

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rlfs/rlfs/internal/sys/periodic"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A FLUSH does not say whether its close is the description's last. If it is, the RELEASE follows
// only after close has returned, and another process that uses the table may meet the lock in
// between. So from a FLUSH on, the taker has a mark in the table. Whoever a marked lock refuses waits
// for this mount to catch up, and asks again (package recheck). The mark is cleared once the closer
// has got past its close without a RELEASE.

const (
	// checkClosingEvery is how often the marks are looked at.
	checkClosingEvery = 20 * time.Millisecond
	// maxClosing is when a mark is cleared even though its closer seems to be running still.
	maxClosing = time.Second
)

// A closingMark is one taker's mark.
type closingMark struct {
	mu      sync.Mutex // guards what follows, and keeps the table's changes in order
	since   time.Time  // zero without the mark
	thread  int        // that closed, or 0 if unknown
	onClear func()
}

// whenCleared runs work once the latest close is known not to have been the last. If it was, work never runs.
func (c *closingMark) whenCleared(work func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.since.IsZero() {
		work()
	} else {
		c.onClear = work
	}
}

// closingMarks has the takers of a mount that have a mark.
type closingMarks struct {
	checker *periodic.Task

	mu     sync.Mutex // guards takers
	takers map[*taker]bool
}

func (c *closingMarks) init() {
	c.takers = map[*taker]bool{}
	c.checker = periodic.New(checkClosingEvery, c.clearDue)
}

// recordClose marks a taker, here and in the table. It reports whether the taker still has locks.
func (c *closingMarks) recordClose(t *taker, kind table.CloseKind, thread int) (holdsLocks bool) {
	t.closing.mu.Lock()
	defer t.closing.mu.Unlock()
	holdsLocks = t.owner.RecordClose(kind)
	c.addLocked(t, thread)
	return holdsLocks
}

// add is for a taker that the table has marked already.
func (c *closingMarks) add(t *taker) {
	t.closing.mu.Lock()
	defer t.closing.mu.Unlock()
	c.addLocked(t, 0)
}

// addLocked needs t.closing.mu.
func (c *closingMarks) addLocked(t *taker, thread int) {
	t.closing.since = time.Now()
	t.closing.thread = thread
	c.mu.Lock()
	c.takers[t] = true
	c.mu.Unlock()
	c.checker.Start()
}

// remove forgets a taker, and reports whether it had a mark.
func (c *closingMarks) remove(t *taker) (wasMarked bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	wasMarked = c.takers[t]
	delete(c.takers, t)
	return wasMarked
}

func (c *closingMarks) all() []*taker {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.takers))
}

// clearDue clears the marks whose closers have got past their close.
func (c *closingMarks) clearDue() (again bool) {
	for _, t := range c.all() {
		t.closing.mu.Lock()
		since := t.closing.since
		thread := t.closing.thread
		t.closing.mu.Unlock()
		// This reads /proc, which can wait for the mount, and so runs without the mutex.
		if isCloseOver(since, thread) {
			c.clear(t, since)
		}
	}
	return len(c.all()) > 0
}

// isCloseOver reports whether a close that began at some time would have sent its RELEASE by now.
// A thread that sleeps of its own accord has left the call.
func isCloseOver(since time.Time, thread int) bool {
	age := time.Since(since)
	if age >= maxClosing {
		return true
	}
	if age < checkClosingEvery || thread == 0 || !proc.IsOwnNamespace() {
		return false
	}
	stat, err := proc.ReadStat(thread)
	return err != nil || stat.State != 'R' && stat.State != 'D'
}

// clear removes the mark that a taker got at some time. It does nothing if another close has come
// since, or the taker has been dropped.
func (c *closingMarks) clear(t *taker, since time.Time) {
	t.closing.mu.Lock()
	defer t.closing.mu.Unlock()
	if !t.closing.since.Equal(since) {
		return
	}
	wasMarked := c.remove(t)
	if !wasMarked {
		return
	}
	t.owner.ClearClosing()
	if t.closing.onClear != nil {
		t.closing.onClear()
	}
	t.closing.since = time.Time{}
	t.closing.onClear = nil
}
