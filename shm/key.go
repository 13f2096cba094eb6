package shm

import "github.com/rlfs/rlfs/internal/table"

// Key names the table of a file.
type Key struct {
	Prefix   string
	Dev, Ino uint64
}

// String returns the name of the table in /dev/shm.
func (k Key) String() string { return table.Key(k).String() }

// Under reports whether the key is that of a file's table, or of a table of waits, of a prefix.
func (k Key) Under(prefix string) bool { return table.Key(k).Under(prefix) }

// OfFile reports whether the key is that of a file's table, of a prefix.
func (k Key) OfFile(prefix string) bool { return table.Key(k).OfFile(prefix) }

// Prefix returns $RL_SHM_PREFIX, or "rl". It fails, with unix.EINVAL, if that
// or $RL_SHM_GROUP is unusable.
func Prefix() (string, error) { return table.Prefix() }

// Keys lists the tables that exist, under every prefix. Another program's
// object may have a name of the same shape; see [Inspect].
func Keys() ([]Key, error) {
	found, err := table.Keys()
	var keys []Key
	for _, key := range found {
		keys = append(keys, Key(key))
	}
	return keys, err
}

// InUse reports whether any process has joined the table of that key, even if it has been deleted since.
func InUse(key Key) bool { return table.InUse(table.Key(key)) }

// Collect removes a table if nobody alive uses it, and reports whether it did.
// It removes a damaged table too if damaged is true, but never one of a later
// version, nor an object that only has a table's name.
func Collect(key Key, damaged bool) (removed bool, err error) {
	return table.Collect(table.Key(key), damaged)
}

// Keeps reports whether this package uses a descriptor to show which tables are
// in use. Closing or replacing it would let a deleted table be made a second time.
func Keeps(fd int) bool { return table.Keeps(fd) }
