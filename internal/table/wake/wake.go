// Package wake lets a goroutine sleep until it is notified, from any process, or until a process
// that it watches dies.
//
// Each session with sleepers has an inbox in the table. That is an internal owner with a futex word
// and a list of its waiters that have been notified. One of the session's sleepers, the listener,
// sleeps on the futex and passes notifications on. The others sleep on channels, and so take no
// thread. Within one process a notification goes straight to its sleeper.
//
// Invariant: a notification that has been committed ends its sleeper's present or next sleep.
//
// The runner's local mutex guards the Notifier. The listener's role is a channel, which is taken
// before that mutex.
package wake

import (
	"context"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/sys/futex"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/mutex"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// A Notifier is one session's end of the notifications in a table.
type Notifier struct {
	Runner *txn.Runner
	Inbox  store.InternalOwner
	// PeriodicCheck runs about once a second while anyone sleeps, to catch what no event announces.
	PeriodicCheck func(context.Context) error
	// NoListener runs when an inbox said that a listener slept, and none did.
	NoListener func(inbox layout.ID)

	// The runner's local mutex guards these.
	sleepers     map[layout.ID]*Sleeper
	woken        []*Sleeper
	pendingWakes []pendingWake
	listen       chan struct{} // held by the listener

	lastCheck time.Time // listen guards it
}

// A pendingWake is another session's futex, which is to be woken once the transaction is over.
type pendingWake struct {
	inbox layout.ID
	futex *uint32
}

// Sleeper is one goroutine's wait.
type Sleeper struct {
	notifier  *Notifier
	woken     chan struct{}
	listening atomic.Bool

	// Only its own goroutine changes these.
	inbox   *layout.Owner
	seen    uint32 // the futex, as of Ready
	alone   bool   // no other goroutine here waits on this table
	unwatch func()
}

// NewSleeper returns a sleeper that is not yet in the table.
func (p *Notifier) NewSleeper() *Sleeper { return &Sleeper{notifier: p, woken: make(chan struct{}, 1)} }

// Ready is for use within a transaction. It makes the sleeper stand for waiter n.
func (s *Sleeper) Ready(n layout.ID) {
	p := s.notifier
	if p.sleepers == nil {
		p.sleepers = map[layout.ID]*Sleeper{}
		p.listen = make(chan struct{}, 1)
	}
	p.sleepers[n] = s
	if s.inbox == nil {
		s.inbox = p.Runner.Store.Owner(p.Inbox.ID)
	}
	s.seen = atomic.LoadUint32(&s.inbox.Futex) &^ 1
	s.alone = len(p.sleepers) == 1
}

// Forget is for use within a transaction. It undoes Ready.
func (p *Notifier) Forget(n layout.ID) { delete(p.sleepers, n) }

// Waiters visits this session's waiters, within a transaction.
func (p *Notifier) Waiters(visit func(layout.ID) bool) {
	for n := range p.sleepers {
		if !visit(n) {
			return
		}
	}
}

// advanceFutex changes a futex's value, so that a listener which is about to sleep does not. It
// reports whether one said that it was asleep, and has to be woken.
func advanceFutex(word *uint32) bool {
	for {
		if old := atomic.LoadUint32(word); atomic.CompareAndSwapUint32(word, old, old&^1+2) {
			return old&1 != 0
		}
	}
}

// Notify runs within a transaction, and wakes waiter n once that is committed. Waking it sooner
// would only make it wait for the mutex.
func (p *Notifier) Notify(n layout.ID) {
	st := &p.Runner.Store
	if s := p.sleepers[n]; s != nil {
		p.woken = append(p.woken, s)
		return
	}
	isNew := st.AddToInbox(n)
	if !isNew {
		return
	}
	inbox := st.Waiter(n).Inbox
	word := &st.Owner(inbox).Futex
	isAsleep := advanceFutex(word)
	if isAsleep {
		p.pendingWakes = append(p.pendingWakes, pendingWake{inbox, word})
	}
}

// NotifyAfterRecovery is Notify that always makes the system call. The dead holder of the mutex may
// have advanced the futex, and not woken its listener.
func (p *Notifier) NotifyAfterRecovery(n layout.ID) {
	st := &p.Runner.Store
	atomic.OrUint32(&st.Owner(st.Waiter(n).Inbox).Futex, 1)
	p.Notify(n)
}

// Committed is for txn.Config. It returns the function that wakes whoever the transaction has
// notified, or nil.
func (p *Notifier) Committed() func() {
	if len(p.woken)+len(p.pendingWakes) == 0 {
		return nil
	}
	woken := p.woken
	pending := p.pendingWakes
	p.woken = nil
	p.pendingWakes = nil
	return func() {
		for _, s := range woken {
			s.Wake()
		}
		for _, r := range pending {
			wokeAnyone := futex.Wake(r.futex)
			if !wokeAnyone {
				p.NoListener(r.inbox)
			}
		}
	}
}

// drainInbox runs within a transaction, and passes on the notifications from other sessions.
func (p *Notifier) drainInbox() {
	st := &p.Runner.Store
	for inbox := st.Owner(p.Inbox.ID); inbox.Root != 0; {
		n := inbox.Root
		wasListed := st.RemoveFromInbox(n)
		if !wasListed {
			panic(layout.Damage("an inbox lists a waiter that was not notified"))
		}
		if s := p.sleepers[n]; s != nil {
			p.woken = append(p.woken, s)
		}
	}
}

// Wake ends the sleeper's sleep, or its next one.
func (s *Sleeper) Wake() {
	select {
	case s.woken <- struct{}{}:
	default:
	}
	// The listener sleeps on the futex, and would not notice the channel.
	if !s.listening.Load() {
		return
	}
	runner := s.notifier.Runner
	if !runner.Retain() {
		return
	}
	defer runner.Release()
	_ = runner.CatchFaults(func() { // the listener learns of damage by itself
		isAsleep := advanceFutex(&s.inbox.Futex)
		if isAsleep {
			futex.Wake(&s.inbox.Futex)
		}
	})
}

// Spin reports whether a notification came within about the time that it costs to sleep and be
// woken.
func (s *Sleeper) Spin() (notified bool) {
	if !s.alone || runtime.NumCPU() == 1 {
		return false
	}
	_ = txn.CatchFaults(func() { // the next attempt reports damage
		for start := time.Now(); !notified && time.Since(start) < 30*time.Microsecond; mutex.Pause(64) {
			notified = atomic.LoadUint32(&s.inbox.Futex)&^1 != s.seen || len(s.woken) > 0
		}
	})
	return notified
}

// Sleep returns true when the sleeper is woken, and false after limit. The sleeper becomes the
// listener whenever there is none.
func (s *Sleeper) Sleep(ctx context.Context, limit time.Duration) (woken bool, err error) {
	p := s.notifier
	start := time.Now()
	select {
	case p.listen <- struct{}{}:
	default:
		timer := time.NewTimer(limit)
		defer timer.Stop()
		select {
		case p.listen <- struct{}{}:
		case <-s.woken:
			return true, nil
		case <-timer.C:
			return false, nil
		}
	}
	s.listening.Store(true)
	defer func() {
		s.listening.Store(false)
		<-p.listen
	}()
	if p.lastCheck.IsZero() {
		p.lastCheck = start
	}
	return s.listen(ctx, start, limit)
}

// listen is Sleep for the listener. It also runs the periodic check.
func (s *Sleeper) listen(ctx context.Context, start time.Time, limit time.Duration) (woken bool, err error) {
	for p := s.notifier; err == nil; {
		var seen uint32
		var notified bool
		err = p.Runner.CatchFaults(func() {
			// The bit is set before the inbox is read, so that a later notification wakes the futex.
			seen = atomic.OrUint32(&s.inbox.Futex, 1) | 1
			notified = s.inbox.Root != 0
		})
		if notified {
			err = p.Runner.Update(ctx, txn.NoTimeout, p.drainInbox)
		}
		// The periodic checks are rarer in a process that waits on hundreds of files.
		left := limit - time.Since(start)
		due := time.Second*time.Duration(1+futex.Sleepers()/500) - time.Since(p.lastCheck)
		switch {
		case err != nil:
		case due <= 0:
			p.lastCheck = time.Now()
			err = p.PeriodicCheck(ctx)
		case len(s.woken) > 0:
			<-s.woken
			return true, nil
		case left <= 0:
			return false, nil
		default:
			futex.Wait(&s.inbox.Futex, seen, min(left, due))
		}
	}
	return false, err
}

// Watch wakes the sleeper when a process exits, in place of any that it watched before. It reports whether it can.
func (s *Sleeper) Watch(process live.Process) bool {
	s.Unwatch()
	s.unwatch = live.Watch(process, s.Wake)
	return s.unwatch != nil
}

// Unwatch undoes Watch.
func (s *Sleeper) Unwatch() {
	if s.unwatch != nil {
		s.unwatch()
		s.unwatch = nil
	}
}
