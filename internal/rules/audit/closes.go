// Package audit has the rules by which a run of a program shows what would go wrong on a plain disk.
//
// They are functions of events, which a front end reports. They read no clock and make no system call:
//
//	closes.go     a close that would have dropped a lock which was still needed
//	databases.go  the users of databases, and one that is used after a fork or opened twice
//	losses.go     a database that is removed or overwritten while it is in use
//	replaced.go   a locked file that was replaced, and then locked again under the same name
//
// Invariants: in doubt there is no finding. Memory is bounded by the number of takers that hold
// locks, however many closes there are. Each type has one mutex, under which nothing else is called.
package audit

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/table"
)

// A correct program also closes descriptors while it has a lock: when it exits, or closes each in turn.
// So such a close is only a suspicion. It becomes a finding when something shows that the lock was still
// needed, and is forgotten when the lock ends first.

// Evidence is what has shown that a lock was still needed.
type Evidence string

// The kinds of evidence.
const (
	ByCall    Evidence = "lock call"
	ByChange  Evidence = "change"
	ByRefusal Evidence = "contention"
	ByTime    Evidence = "time"
)

// Patience is how long a lock has to outlast a close for that alone to be evidence.
const Patience = time.Second

// A Version shows whether a process may have changed a file.
type Version struct {
	Size, Modified int64
	// Writes counts the process's calls that write, to any file. It is 0 if that is not known.
	Writes int64
}

func (v Version) isChangedIn(later Version) bool {
	return (v.Size != later.Size || v.Modified != later.Modified) && v.Writes != 0 && later.Writes > v.Writes
}

// A Close is one of a descriptor, by a process that has a classic lock on the file.
type Close struct {
	// Process is the closer's lock_owner, and Handle the description that is closed.
	Process, Handle uint64
	At              time.Duration
	Version         Version
	// HasNeighbour says that another process locks the file too, so that a change may be that one's.
	HasNeighbour bool
	// PID and Thread are the closer's, and Lock is the lowest of those that the close would drop.
	PID, Thread int
	Lock        table.Request
	// Details is for the front end's own use.
	Details any
}

// A Suspicion is the first close that would have dropped one taker's locks, with a count of such closes.
type Suspicion struct {
	Close
	// Locked is the description through which the locks were taken.
	Locked uint64
	Count  int
}

// IsOfDuplicate reports whether the locking description itself was closed. That is nearly always its
// last close, and matters only if the process has another descriptor of it.
func (s *Suspicion) IsOfDuplicate() bool { return s.Handle == s.Locked }

// Closes has the suspicions on one file, by taker. Its zero value has none.
type Closes[Taker comparable] struct {
	count atomic.Int32 // len(pending), so that a request on a file without any takes no mutex

	mu      sync.Mutex // guards pending
	pending map[Taker]*Suspicion
}

// Any reports whether there is a suspicion.
func (c *Closes[Taker]) Any() bool { return c.count.Load() > 0 }

// Closed records a close that would have dropped the locks which a taker has through a description.
// It reports whether that is a new suspicion, for which the caller has to call TakeExpired after Patience.
func (c *Closes[Taker]) Closed(taker Taker, locked uint64, event *Close) (isNew bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if earlier := c.pending[taker]; earlier != nil && earlier.IsOfDuplicate() == (event.Handle == locked) {
		earlier.Count++
		return false
	}
	// The other kind of close begins anew. Above all, a process that now closes the locking description
	// has closed each in turn, even if its lock outlasts that for a moment, or in a child.
	if c.pending == nil {
		c.pending = map[Taker]*Suspicion{}
	}
	c.pending[taker] = &Suspicion{Close: *event, Locked: locked, Count: 1}
	c.count.Store(int32(len(c.pending)))
	return true
}

// take removes the suspicions that a function chooses. It returns them, but only one for each process:
// a close that drops the locks of several takers is one close.
func (c *Closes[Taker]) take(chosen func(Taker, *Suspicion) bool) (taken []Suspicion) {
	if !c.Any() {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for taker, s := range c.pending {
		if !chosen(taker, s) {
			continue
		}
		delete(c.pending, taker)
		if !slices.ContainsFunc(taken, func(other Suspicion) bool { return other.Process == s.Process }) {
			taken = append(taken, *s)
		}
	}
	c.count.Store(int32(len(c.pending)))
	return taken
}

// TakeConfirmedByCall returns the suspicions that a process confirms by a lock call through a description. After
// its last close of one description, it may well begin again with another. For the suspicions of other
// processes, the call sets HasNeighbour.
func (c *Closes[Taker]) TakeConfirmedByCall(process uint64, pid int, handle uint64) []Suspicion {
	return c.take(func(_ Taker, s *Suspicion) bool {
		isCloser := s.Process == process && s.PID == pid
		s.HasNeighbour = s.HasNeighbour || !isCloser
		return isCloser && (!s.IsOfDuplicate() || s.Locked == handle)
	})
}

// TakeConfirmedByIndexCall returns the suspicions on a database that a process confirms by a lock call on
// its WAL index, where all the later calls of a WAL connection go.
func (c *Closes[Taker]) TakeConfirmedByIndexCall(process uint64, pid int, stillHasDescription func(Taker) bool) []Suspicion {
	var duplicates []Taker
	taken := c.take(func(taker Taker, s *Suspicion) bool {
		isCloser := s.Process == process && s.PID == pid
		if isCloser && s.IsOfDuplicate() {
			duplicates = append(duplicates, taker)
		}
		return isCloser && !s.IsOfDuplicate()
	})
	duplicates = slices.DeleteFunc(duplicates, func(taker Taker) bool { return !stillHasDescription(taker) })
	return append(taken, c.take(func(taker Taker, _ *Suspicion) bool { return slices.Contains(duplicates, taker) })...)
}

// TakeConfirmedByChange precedes Closed, and returns the suspicions that the file's version at that close confirms.
// A process that is exiting closes each duplicate in turn, while others may write.
func (c *Closes[Taker]) TakeConfirmedByChange(event *Close, isExiting bool) []Suspicion {
	return c.take(func(_ Taker, s *Suspicion) bool {
		provesDuplicate := event.Handle == s.Locked && !isExiting
		isOwnChange := s.Version.isChangedIn(event.Version) && !s.HasNeighbour && !event.HasNeighbour
		return s.Process == event.Process && isOwnChange && (!s.IsOfDuplicate() || provesDuplicate)
	})
}

// SuspicionOf returns a taker's suspicion.
func (c *Closes[Taker]) SuspicionOf(taker Taker) (s Suspicion, found bool) {
	if !c.Any() {
		return s, false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if pending := c.pending[taker]; pending != nil {
		return *pending, true
	}
	return s, false
}

// TakeConfirmedByContention returns the suspicion that is confirmed when a taker's lock holds up another program. A
// closer that is still busy may be about to close its next descriptor, which would end the lock.
func (c *Closes[Taker]) TakeConfirmedByContention(taker Taker, closerHasMovedOn bool) []Suspicion {
	return c.take(func(other Taker, s *Suspicion) bool { return other == taker && closerHasMovedOn && !s.IsOfDuplicate() })
}

// TakeExpired returns a taker's suspicion if that has lasted for Patience. A description that only
// another process still has is no loss to the closer.
func (c *Closes[Taker]) TakeExpired(taker Taker, now time.Duration, closerHasDescription bool) []Suspicion {
	expired := c.take(func(other Taker, s *Suspicion) bool { return other == taker && now-s.At >= Patience })
	return slices.DeleteFunc(expired, func(s Suspicion) bool { return s.IsOfDuplicate() && !closerHasDescription })
}

// Ended forgets a taker, whose locks have ended.
func (c *Closes[Taker]) Ended(taker Taker) {
	if !c.Any() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, taker)
	c.count.Store(int32(len(c.pending)))
}
