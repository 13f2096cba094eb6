package locks

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// The kernel does not say whether a close is a description's last. If it is,
// the release follows in the background. Until then the taker has a mark, at which
// other processes wait for this mount before they take a refusal (see recheck.rechecker).
// The mark goes once the closer has got past its close.
const (
	settleEvery  = 20 * time.Millisecond
	settleAtLast = time.Second
)

// A closing is a taker's mark.
type closing struct {
	mu     sync.Mutex
	since  time.Time // zero without the mark
	thread int
	then   func()
}

// closings has the takers with a mark.
type closings struct {
	mu     sync.Mutex
	marked map[*taker]bool // nil while no timer runs
}

// flush records a close, and reports whether the taker still has locks.
func (c *closings) flush(t *taker, how table.CloseKind, thread int) (holds bool) {
	t.closing.mu.Lock()
	defer t.closing.mu.Unlock()
	holds = t.RecordClose(how)
	c.mark(t, thread)
	return holds
}

// mark needs the taker's closing.mu.
func (c *closings) mark(t *taker, thread int) {
	t.closing.since = time.Now()
	t.closing.thread = thread
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.marked == nil {
		c.marked = map[*taker]bool{}
		time.AfterFunc(settleEvery, c.settle)
	}
	c.marked[t] = true
}

func (c *closings) forget(t *taker) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.marked, t)
}

func (c *closings) settle() {
	c.mu.Lock()
	takers := slices.Collect(maps.Keys(c.marked))
	c.mu.Unlock()
	for _, t := range takers {
		t.closing.mu.Lock()
		since := t.closing.since
		thread := t.closing.thread
		t.closing.mu.Unlock()
		if age := time.Since(since); age >= settleAtLast || age >= settleEvery && thread != 0 && !running(thread) {
			c.unmark(t, since)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.marked) == 0 {
		c.marked = nil
	} else {
		time.AfterFunc(settleEvery, c.settle)
	}
}

func running(thread int) bool {
	stat, err := proc.ReadStat(thread)
	return !proc.IsOwnNamespace() || err == nil && (stat.State == 'R' || stat.State == 'D')
}

// unmark does nothing if another close has come since, or the taker has been dropped.
func (c *closings) unmark(t *taker, since time.Time) {
	t.closing.mu.Lock()
	defer t.closing.mu.Unlock()
	c.mu.Lock()
	due := c.marked[t] && t.closing.since.Equal(since)
	if due {
		delete(c.marked, t)
	}
	c.mu.Unlock()
	if !due {
		return
	}
	t.ClearClosing()
	if then := t.closing.then; then != nil {
		then()
	}
	t.closing.since = time.Time{}
	t.closing.then = nil
}

// whenSettled runs work once the close is known not to have been the last.
func (c *closing) whenSettled(work func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.since.IsZero() {
		work()
	} else {
		c.then = work
	}
}
