package shm

import (
	"context"
	"errors"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/shm/internal/live"
	"github.com/rlfs/rlfs/shm/internal/segment"
)

// Collect removes a table if nobody alive uses it, and reports whether it did.
// It removes a damaged table too if damaged is true, but never one of another
// version, nor an object that only has a table's name.
func Collect(key Key, damaged bool) (removed bool, err error) {
	t, err := newTable(key)
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeoutCause(context.Background(), closing, segment.ErrBusy)
	defer cancel()
	return t.collect(ctx, segment.Access{Anyone: true}, func(fault error) bool {
		return damaged && !errors.Is(fault, ErrVersion) && !errors.Is(fault, ErrForeign)
	})
}

// collect removes the table if it is unused, and readable or expendable.
func (t *Table) collect(ctx context.Context, access segment.Access, expendable func(fault error) bool) (removed bool, err error) {
	gate, err := segment.Open(ctx, t.name, access, unix.LOCK_EX)
	if err == unix.ENOENT {
		return false, nil
	} else if err != nil {
		return false, t.fail(err)
	}
	defer gate.Unmap()
	defer gate.Leave()
	// This looks through a table of its own: t may be unmapped, or a deleted one.
	other := &Table{key: t.key, name: t.name, session: t.session}
	err = other.vet(gate)
	if unready := err == nil && other.unready(); !unready {
		if live.Anchored(t.name) {
			return false, nil
		}
		var entries []entry
		if err == nil {
			entries, err = other.living()
		}
		if err != nil && (expendable == nil || !expendable(err)) || err == nil && len(entries) > 0 {
			return false, err
		}
	}
	if err := gate.Unlink(); err != nil {
		return false, t.fail(err)
	}
	return true, nil
}

func (t *Table) unready() (unready bool) {
	var gone error
	defer t.survive(&gone, shield())
	return t.st.H.Ready != 1
}

var swept sync.Once

// sweepOnce tidies up after programs that ended without closing their files.
// It looks at a few tables, once a process, so that no start-up is slow.
func sweepOnce(prefix string) {
	swept.Do(func() {
		dir, err := os.Open(live.Dir)
		if err != nil {
			return
		}
		defer dir.Close()
		names, _ := dir.Readdirnames(32)
		ctx, cancel := context.WithCancel(context.Background())
		cancel() // a gate that is taken is in use
		for _, name := range names {
			if key, ok := parseKey(name); ok && key.Under(prefix) && !InUse(key) {
				if t, err := newTable(key); err == nil {
					_, _ = t.collect(ctx, segment.Access{Group: -1}, nil)
				}
			}
		}
	})
}
