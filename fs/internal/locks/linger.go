package locks

import (
	"sync"
	"time"

	"github.com/rlfs/rlfs/shm"
)

const (
	lingerFor    = 100 * time.Millisecond
	maxLingering = 256
)

// lingering keeps unused tables for a moment, since a program that opens, locks
// and closes in a loop would otherwise make and remove one each time.
type lingering struct {
	mu     sync.Mutex
	tables map[*shm.Table]bool // true if used since the last expiry
	timer  *time.Timer
	busy   sync.Mutex // held while expired tables are being closed
}

// add takes over one reference to the table.
func (l *lingering) add(table *shm.Table) {
	l.mu.Lock()
	_, kept := l.tables[table]
	keep := kept || len(l.tables) < maxLingering
	if keep {
		if l.timer == nil {
			l.tables = map[*shm.Table]bool{}
			l.timer = time.AfterFunc(lingerFor, func() { l.expire(false) })
		}
		l.tables[table] = true
	}
	l.mu.Unlock()
	if kept || !keep {
		table.Close()
	}
}

func (l *lingering) expire(all bool) {
	l.busy.Lock()
	defer l.busy.Unlock()
	var expired []*shm.Table
	l.mu.Lock()
	for table, used := range l.tables {
		if l.tables[table] = false; all || !used {
			delete(l.tables, table)
			expired = append(expired, table)
		}
	}
	if len(l.tables) > 0 {
		l.timer.Reset(lingerFor)
	} else {
		l.timer = nil
	}
	l.mu.Unlock()
	for _, table := range expired {
		table.Close()
	}
}
