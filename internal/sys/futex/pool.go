package futex

import (
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// ownThreads is how many sleepers get a thread each, which is the fastest to wake.
	ownThreads = 16
	// groupSize is what futex_waitv takes, less the group's own word.
	groupSize = 127
	// pollEvery paces the groups where futex_waitv (Linux 5.16) is missing.
	pollEvery = 10 * time.Millisecond
)

var (
	sleeping atomic.Int32
	mu       sync.Mutex // guards groups and their members
	groups   = map[*group]struct{}{}
)

// A group is one thread that sleeps for many goroutines.
type group struct {
	changed uint32
	members map[*member]struct{}
}

type member struct {
	word *uint32
	val  uint32
	woke chan struct{}
}

// Sleepers returns how many goroutines are in Wait.
func Sleepers() int { return int(sleeping.Load()) }

// Wait sleeps while *word is val, for at most limit. It may return early.
// Whoever wakes it must change the word first. Past a few sleepers, they share threads.
func Wait(word *uint32, val uint32, limit time.Duration) {
	sleepers := sleeping.Add(1)
	defer sleeping.Add(-1)
	if sleepers <= ownThreads {
		wait(word, val, limit)
		return
	}
	m := &member{word, val, make(chan struct{})}
	g := join(m)
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-m.woke:
	case <-timer.C:
		mu.Lock()
		defer mu.Unlock()
		delete(g.members, m)
		if len(g.members) == 0 {
			g.notify()
		}
	}
}

func join(m *member) *group {
	mu.Lock()
	defer mu.Unlock()
	for g := range groups {
		if len(g.members) < groupSize {
			g.members[m] = struct{}{}
			g.notify()
			return g
		}
	}
	g := &group{members: map[*member]struct{}{m: {}}}
	groups[g] = struct{}{}
	go g.run()
	return g
}

func (g *group) notify() {
	g.changed++
	Wake(&g.changed)
}

func (g *group) run() {
	debug.SetPanicOnFault(true)
	var words []vector
	for {
		mu.Lock()
		words = append(words[:0], vectorOf(&g.changed, g.changed))
		for m := range g.members {
			if m.unchanged() {
				words = append(words, vectorOf(m.word, m.val))
			} else {
				delete(g.members, m)
				close(m.woke)
			}
		}
		if len(words) == 1 {
			delete(groups, g)
			mu.Unlock()
			return
		}
		mu.Unlock()
		if errno := waitAny(words); errno != 0 && errno != unix.EAGAIN && errno != unix.EINTR {
			time.Sleep(pollEvery)
		}
	}
}

// unchanged is false, too, if the word's page has been truncated away.
func (m *member) unchanged() (same bool) {
	defer func() { _ = recover() }()
	return atomic.LoadUint32(m.word) == m.val
}
