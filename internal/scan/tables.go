package scan

import (
	"sync"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// tables has the locks of rlfs mounts, which /proc does not show, as one look has read them.
type tables struct {
	keys func() map[uint64][]table.Key // by inode number

	mu    sync.Mutex // guards byIno, and is held while a table is read
	byIno map[uint64]tableLocks
}

type tableLocks struct {
	locks   []table.Lock
	wasRead bool
}

func newTables() *tables {
	return &tables{byIno: map[uint64]tableLocks{}, keys: sync.OnceValue(func() map[uint64][]table.Key {
		byIno := map[uint64][]table.Key{}
		keys, _ := table.Keys() // without them, no lock of a mount is known
		for _, key := range keys {
			byIno[key.Ino] = append(byIno[key.Ino], key)
		}
		return byIno
	})}
}

// locksOn returns those of every file with an inode number. A mount shows its files under the numbers
// that they have in the source, and each of its locks says which mount it is of.
func (t *tables) locksOn(ino uint64) tableLocks {
	t.mu.Lock()
	defer t.mu.Unlock()
	found, isCached := t.byIno[ino]
	if isCached {
		return found
	}
	for _, key := range t.keys()[ino] {
		inspected, err := table.Inspect(key)
		if err == nil {
			var locks []table.Lock
			locks, err = inspected.Locks()
			inspected.Close()
			found.locks = append(found.locks, locks...)
		}
		if found.wasRead = err == nil; !found.wasRead {
			break
		}
	}
	t.byIno[ino] = found
	return found
}

// fillIn gives a descriptor on an rlfs mount its process's locks on the file.
func (t *tables) fillIn(d *descriptor) {
	found := t.locksOn(d.inode.Ino)
	d.locksAreKnown = found.wasRead && proc.IsOwnNamespace()
	owners := map[int]bool{}
	for i := range found.locks {
		l := &found.locks[i]
		switch {
		case l.Waiting || uint64(l.Mount) != d.inode.Dev:
		case l.Exited:
			d.hasOrphanedLock = true
		case l.PID == 0:
			d.locksAreKnown = false
		case l.PID == d.process.pid:
			owners[l.Owner] = true
			d.locks = append(d.locks, proc.Lock{Start: l.Start, End: l.End, PID: l.PID, Write: l.Type == table.Write, Flock: l.Flock})
		}
	}
	d.owners = len(owners)
}
