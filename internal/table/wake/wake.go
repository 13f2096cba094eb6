// Package wake lets a goroutine sleep until it is called, from any process, or
// until a process that it watches dies.
//
// Each session with sleepers has an inbox in the table: a futex and a list of
// called waiters. One sleeper, the listener, sleeps on the futex and passes calls
// on. The others sleep on channels, and so take no thread.
//
// Invariant: a call that is committed ends its sleeper's present or next sleep.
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

// Post is one session's end of the calls in a table.
type Post struct {
	Run   *txn.Runner
	Inbox store.Internal
	// Patrol runs about once a second while anyone sleeps, to catch what no event announces.
	Patrol func(context.Context) error
	// Unheard runs when an inbox said that a listener slept, and none did.
	Unheard func(inbox layout.ID)

	// The runner's local mutex guards these.
	sleepers map[layout.ID]*Sleeper
	woken    []*Sleeper
	rung     []ringing
	listen   chan struct{} // held by the listener

	patrolled time.Time // listen guards it
}

type ringing struct {
	inbox layout.ID
	futex *uint32
}

// Sleeper is one goroutine's wait.
type Sleeper struct {
	post      *Post
	woken     chan struct{}
	listening atomic.Bool

	// Only its own goroutine changes these.
	inbox   *layout.Owner
	seen    uint32 // the futex, as of Ready
	alone   bool   // no other goroutine here waits on this table
	unwatch func()
}

// NewSleeper returns a sleeper that is not yet in the table.
func (p *Post) NewSleeper() *Sleeper { return &Sleeper{post: p, woken: make(chan struct{}, 1)} }

// Ready is for use within a transaction. It makes the sleeper stand for waiter n.
func (s *Sleeper) Ready(n layout.ID) {
	p := s.post
	if p.sleepers == nil {
		p.sleepers, p.listen = map[layout.ID]*Sleeper{}, make(chan struct{}, 1)
	}
	p.sleepers[n] = s
	if s.inbox == nil {
		s.inbox = p.Run.Store.Owner(p.Inbox.ID)
	}
	s.seen, s.alone = atomic.LoadUint32(&s.inbox.Futex)&^1, len(p.sleepers) == 1
}

// Forget is for use within a transaction. It undoes Ready.
func (p *Post) Forget(n layout.ID) { delete(p.sleepers, n) }

// Waiters visits this session's waiters, within a transaction.
func (p *Post) Waiters(visit func(layout.ID) bool) {
	for n := range p.sleepers {
		if !visit(n) {
			return
		}
	}
}

// ring changes a futex, and reports whether a listener sleeps on it.
func ring(word *uint32) bool {
	for {
		if old := atomic.LoadUint32(word); atomic.CompareAndSwapUint32(word, old, old&^1+2) {
			return old&1 != 0
		}
	}
}

// Call is for use within a transaction. It wakes waiter n once that is committed.
func (p *Post) Call(n layout.ID) {
	st := &p.Run.Store
	if s := p.sleepers[n]; s != nil {
		p.woken = append(p.woken, s)
	} else if st.Call(n) {
		inbox := st.Waiter(n).Inbox
		if word := &st.Owner(inbox).Futex; ring(word) {
			p.rung = append(p.rung, ringing{inbox, word})
		}
	}
}

// CallAgain is Call after a recovery: the dead holder may have rung a futex and not woken its listener.
func (p *Post) CallAgain(n layout.ID) {
	st := &p.Run.Store
	atomic.OrUint32(&st.Owner(st.Waiter(n).Inbox).Futex, 1)
	p.Call(n)
}

// Committed is for txn.Config.
func (p *Post) Committed() func() {
	if len(p.woken)+len(p.rung) == 0 {
		return nil
	}
	woken, rung := p.woken, p.rung
	p.woken, p.rung = nil, nil
	return func() {
		for _, s := range woken {
			s.Wake()
		}
		for _, r := range rung {
			if !futex.Wake(r.futex) {
				p.Unheard(r.inbox)
			}
		}
	}
}

// collect passes on the calls in the inbox.
func (p *Post) collect() {
	st := &p.Run.Store
	for inbox := st.Owner(p.Inbox.ID); inbox.Root != 0; {
		n := inbox.Root
		if !st.Answer(n) {
			panic(layout.Damage("an inbox lists a waiter that was not called"))
		} else if s := p.sleepers[n]; s != nil {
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
	if run := s.post.Run; s.listening.Load() && run.Retain() {
		defer run.Release()
		_ = run.Guard(func() { // the listener learns of damage by itself
			if ring(&s.inbox.Futex) {
				futex.Wake(&s.inbox.Futex)
			}
		})
	}
}

// Spin reports whether a call came within about the time that it costs to sleep and be woken.
func (s *Sleeper) Spin() (called bool) {
	if !s.alone || runtime.NumCPU() == 1 {
		return false
	}
	_ = txn.Guard(func() { // the next attempt reports damage
		for start := time.Now(); !called && time.Since(start) < 30*time.Microsecond; mutex.Pause(64) {
			called = atomic.LoadUint32(&s.inbox.Futex)&^1 != s.seen || len(s.woken) > 0
		}
	})
	return called
}

// Sleep returns true when the sleeper is woken, and false after limit.
func (s *Sleeper) Sleep(ctx context.Context, limit time.Duration) (woken bool, err error) {
	p, start := s.post, time.Now()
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
	defer func() { s.listening.Store(false); <-p.listen }()
	if p.patrolled.IsZero() {
		p.patrolled = start
	}
	return s.listen(ctx, start, limit)
}

func (s *Sleeper) listen(ctx context.Context, start time.Time, limit time.Duration) (woken bool, err error) {
	for p := s.post; err == nil; {
		var seen uint32
		var mail bool
		err = p.Run.Guard(func() { seen, mail = atomic.OrUint32(&s.inbox.Futex, 1)|1, s.inbox.Root != 0 })
		if mail {
			err = p.Run.Update(ctx, txn.Forever, p.collect)
		}
		// The patrols are rarer in a process that waits on hundreds of files.
		left, due := limit-time.Since(start), time.Second*time.Duration(1+futex.Sleepers()/500)-time.Since(p.patrolled)
		switch {
		case err != nil:
		case due <= 0:
			p.patrolled = time.Now()
			err = p.Patrol(ctx)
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
