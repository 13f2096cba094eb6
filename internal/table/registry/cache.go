package registry

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rlfs/rlfs/internal/sys/backing"
)

const (
	// MaxTables bounds the tables of one process: each is a mapping, and Linux allows 65,530.
	MaxTables = 30_000
	// TableLinger is how long a table is kept for a program that joins it again and again.
	TableLinger  = 200 * time.Millisecond
	maxLingering = 256
)

// Counted is a table that stays open while it has references.
type Counted interface {
	comparable
	Retain() bool
	Release()
}

type identity struct {
	Key
	generation uint32
}

func identityOf(f *backing.File) identity { return identity{KeyOf(f), f.Generation} }

// Cache has the tables that this process uses, so that all its owners in a table have one session.
// Package othershm keeps its Markers, which are also one to a file, in Caches of their own.
type Cache[T Counted] struct {
	lingerFor time.Duration

	mu        sync.Mutex
	tables    map[identity]T
	left      map[identity]time.Time // lately
	lingering map[T]*time.Timer
	releases  sync.RWMutex // held shared while a lingering table is being released
}

// NewCache returns an empty cache. What is entered again within lingerFor of being left is kept for
// that long, since its program opens, locks and closes in a loop.
func NewCache[T Counted](lingerFor time.Duration) *Cache[T] {
	return &Cache[T]{lingerFor: lingerFor, tables: map[identity]T{}, left: map[identity]time.Time{}, lingering: map[T]*time.Timer{}}
}

// Get returns a new reference to the file's table, if this process uses one.
func (c *Cache[T]) Get(f *backing.File) (table T, found bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	table, found = c.tables[identityOf(f)]
	return table, found && table.Retain()
}

// Put enters a table that has just been joined. If another goroutine was quicker, it returns a reference
// to that one's table instead.
func (c *Cache[T]) Put(f *backing.File, table T) (T, error) {
	id := identityOf(f)
	c.mu.Lock()
	defer c.mu.Unlock()
	other, found := c.tables[id]
	if found {
		// The other may be losing its last reference just now, and is then replaced.
		retained := other.Retain()
		if retained {
			return other, nil
		}
	}
	if len(c.tables) >= MaxTables {
		return other, fmt.Errorf("this process has locks on %d files, which is the limit", MaxTables)
	}
	c.tables[id] = table

	leftAt, wasLeft := c.left[id]
	if wasLeft && time.Since(leftAt) < c.lingerFor && len(c.lingering) < maxLingering {
		table.Retain() // it cannot fail, since the caller has a reference
		c.lingering[table] = time.AfterFunc(c.lingerFor, func() { c.release(table) })
	}
	return table, nil
}

// Remove undoes Put, once the table has lost its last reference.
func (c *Cache[T]) Remove(f *backing.File, table T) {
	id := identityOf(f)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tables[id] != table {
		return
	}
	delete(c.tables, id)
	if len(c.left) >= maxLingering {
		clear(c.left)
	}
	c.left[id] = time.Now()
}

func (c *Cache[T]) release(table T) {
	c.releases.RLock()
	defer c.releases.RUnlock()
	c.mu.Lock()
	timer := c.lingering[table]
	delete(c.lingering, table)
	c.mu.Unlock()
	if timer != nil {
		timer.Stop()
		table.Release()
	}
}

// Flush releases the lingering tables now.
func (c *Cache[T]) Flush() {
	c.mu.Lock()
	tables := slices.Collect(maps.Keys(c.lingering))
	c.mu.Unlock()
	for _, table := range tables {
		c.release(table)
	}
	// This waits for the releases that timers have begun.
	c.releases.Lock()
	defer c.releases.Unlock()
}
