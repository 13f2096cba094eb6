// Package refusals remembers who has lately been refused a lock on a mount, and tells 'rlfs locks'.
//
// A program that polls, as SQLite does, is never a waiter in a table, and so would leave no trace.
// The refusals are in the server's own memory, and a new server begins with none.
//
// Invariants: a Log's memory is bounded, and a client waits for a silent server only for a moment.
// Log.mu is the only mutex, and nothing is called under it.
package refusals

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

const (
	// Lately is for how long a refusal is remembered.
	Lately = 10 * time.Second
	// maxPause is the longest time between two refusals of one run. SQLite sleeps for at most a second.
	maxPause = 1500 * time.Millisecond
	// detailsLast is how soon a process that is refused again has its Details looked up again.
	detailsLast = 100 * time.Millisecond
	maxEntries  = 1024
)

// A Key is one process's wish for one lock.
type Key struct {
	// Dev and Ino are the backing file's.
	Dev   uint64      `json:"Dev"`
	Ino   uint64      `json:"Ino"`
	PID   int         `json:"PID"`
	Range table.Range `json:"Range"`
	Flock bool        `json:"Flock"`
}

// Details are what takes system calls to find out. In JSON they are bytes; see wireEntry.
type Details struct {
	Path, Command, BlockerCommand string `json:"-"`

	UID uint32 `json:"UID"`
	// BlockerPID is 0 if the holder is not known.
	BlockerPID int `json:"BlockerPID"`
}

// An Entry has the refusals of one key that are no more than [Lately] apart. Its times are on CLOCK_BOOTTIME.
type Entry struct {
	Key
	Details
	Type  table.Type `json:"Type"`
	Count int        `json:"Count"`
	// First and Last are those of the latest run: refusals through one description, in quick succession.
	First time.Duration `json:"First"`
	Last  time.Duration `json:"Last"`
	// Granted says that the process has got the lock since.
	Granted bool `json:"Granted"`

	handle     uint64
	detailedAt time.Duration
}

// Duration returns how long the latest run has lasted.
func (e *Entry) Duration() time.Duration { return e.Last - e.First }

// A Log has the refusals of one server. Its zero value is empty.
type Log struct {
	// hasEntries spares each grant the mutex while nobody is refused.
	hasEntries atomic.Bool
	clock      func() time.Duration // nil for proc.BootClock

	mu      sync.Mutex // guards entries
	entries map[Key]*Entry
}

func (l *Log) now() time.Duration {
	if l.clock != nil {
		return l.clock()
	}
	return proc.BootClock()
}

// Refused counts a refusal of a request through a handle, and returns its entry. It calls lookUp
// only now and then, so that a program which polls in a tight loop stays cheap.
func (l *Log) Refused(key Key, typ table.Type, handle uint64, lookUp func() Details) Entry {
	now := l.now()
	entry := l.update(key, now, func(e *Entry) {
		if e.Count == 0 || e.Granted || e.handle != handle || now-e.Last > maxPause {
			e.First = now
		}
		e.Count++
		e.Last = now
		e.Type = typ
		e.Granted = false
		e.handle = handle
	})
	if entry.Count > 1 && now-entry.detailedAt < detailsLast {
		return entry
	}
	details := lookUp()
	return l.update(key, now, func(e *Entry) {
		e.Details = details
		e.detailedAt = now
	})
}

// update changes a key's entry, which it makes if need be, and returns a copy.
func (l *Log) update(key Key, now time.Duration, change func(*Entry)) Entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.entries[key]
	if e == nil || now-e.Last > Lately {
		l.makeRoomLocked()
		e = &Entry{Key: key, First: now, Last: now}
		l.entries[key] = e
		l.hasEntries.Store(true)
	}
	change(e)
	return *e
}

// makeRoomLocked drops the older half of a full log, so that few additions pay for that.
func (l *Log) makeRoomLocked() {
	if l.entries == nil {
		l.entries = map[Key]*Entry{}
	}
	if len(l.entries) < maxEntries {
		return
	}
	byAge := slices.SortedFunc(maps.Values(l.entries), func(a, b *Entry) int { return cmp.Compare(a.Last, b.Last) })
	for _, e := range byAge[:maxEntries/2] {
		delete(l.entries, e.Key)
	}
}

// Granted follows each grant.
func (l *Log) Granted(key Key) {
	if !l.hasEntries.Load() {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.entries[key]; e != nil {
		e.Granted = true
	}
}

// Entries returns the refusals of late, the earliest run first.
func (l *Log) Entries() (entries []Entry) {
	now := l.now()
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.entries, func(_ Key, e *Entry) bool { return now-e.Last > Lately })
	l.hasEntries.Store(len(l.entries) > 0)
	for _, e := range l.entries {
		entries = append(entries, *e)
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(a.First, b.First) })
	return entries
}

// Waiting returns how many processes have lately been refused a lock that they have not got since,
// and the longest run of refusals that is still going on.
func (l *Log) Waiting() (processes int, longest time.Duration) {
	now := l.now()
	pids := map[int]bool{}
	for _, e := range l.Entries() {
		if e.Granted {
			continue
		}
		pids[e.PID] = true
		if now-e.Last <= maxPause {
			longest = max(longest, e.Duration())
		}
	}
	return len(pids), longest
}
