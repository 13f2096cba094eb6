package table

import (
	"cmp"
	"context"
	"errors"
	"os"

	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/registry"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// Key names the table of a file.
type Key = registry.Key

// Prefix returns $RL_SHM_PREFIX, or "rl". It fails, with unix.EINVAL, if that
// or $RL_SHM_GROUP is unusable.
func Prefix() (string, error) {
	prefix := cmp.Or(os.Getenv("RL_SHM_PREFIX"), "rl")
	if err := registry.CheckPrefix(prefix); err != nil {
		return "", err
	}
	_, err := registry.Group()
	return prefix, err
}

// Keys lists the tables that exist, under every prefix. Another program's
// object may have a name of the same shape; see [Inspect].
func Keys() ([]Key, error) {
	entries, err := os.ReadDir(live.Dir)
	var keys []Key
	for _, entry := range entries {
		if key, ok := registry.ParseKey(entry.Name()); ok {
			keys = append(keys, key)
		}
	}
	return keys, err
}

// InUse reports whether any process has joined the table of that key, even if it has been deleted since.
func InUse(key Key) bool { return registry.InUse(key) }

// Collect removes a table if nobody alive uses it, and reports whether it did.
// It removes a damaged table too if damaged is true, but never one of a later
// version, nor an object that only has a table's name.
func Collect(key Key, damaged bool) (removed bool, err error) {
	if err := registry.CheckPrefix(key.Prefix); err != nil {
		return false, err
	}
	registry.RemoveUnusedMarkerFile()
	ctx, cancel := context.WithTimeoutCause(context.Background(), txn.CloseTimeout, segment.ErrBusy)
	defer cancel()
	removed, err = registry.Collect(ctx, key, isUnused, func(fault error) bool { return damaged && !errors.Is(fault, ErrForeign) })
	return removed, tableError(key, err)
}

// tableError names the table in an error that is its fault.
func tableError(k Key, err error) error {
	if _, named := errors.AsType[*segment.Error](err); named || err == nil || err == ErrNoTable {
		return err
	}
	return &segment.Error{Name: k.String(), Cause: err}
}

// Keeps reports whether this package uses a descriptor to show which tables are
// in use. Closing or replacing it would let a deleted table be made a second time.
func Keeps(fd int) bool { return registry.Keeps(fd) }
