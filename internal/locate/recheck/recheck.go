// Package recheck repeats a refused request, if its blocker may just have been closed.
//
// The kernel tells a mount of a last close in the background, so for a moment after close has returned
// the lock is still in the table. The mount marks such a lock (table.Lock.Closing). It also answers a
// statfs only after the releases before it. So whoever meets the mark sends that mount a statfs, and
// then asks the table again.
//
// Invariant: a request waits here for at most a second for each mount. The package has no mutex.
package recheck

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/table"
)

// A Rechecker belongs to one request. It remembers the mounts that it has waited for, so that it
// waits for each once.
type Rechecker struct{ asked []uint32 }

// WaitForReleases waits, if need be, for the blocker's mount to catch up, and reports
// whether the request should be repeated.
func (r *Rechecker) WaitForReleases(ctx context.Context, blocker *table.Lock) bool {
	if blocker == nil || blocker.Closing == 0 || slices.Contains(r.asked, blocker.Closing) {
		return false
	}
	r.asked = append(r.asked, blocker.Closing)

	mount, _ := mounts.OfDevice(uint64(blocker.Closing))
	if mount == nil {
		// The mount is in another mount namespace, and cannot be asked.
		select {
		case <-time.After(5 * time.Millisecond):
		case <-ctx.Done():
		}
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second) // the daemon may be stopped
	defer cancel()
	awaitStatfs(ctx, mount)
	return true
}

// statfsSlots has a channel for each mount's device, which is full while a statfs is under way there.
var statfsSlots sync.Map

// awaitStatfs returns when the mount has answered a new statfs, or when ctx ends. A mount that
// does not answer keeps the thread that asked, so only one at a time asks it.
func awaitStatfs(ctx context.Context, m *mounts.Mount) {
	entry, _ := statfsSlots.LoadOrStore(m.Dev, make(chan struct{}, 1))
	slot := entry.(chan struct{})
	select {
	case slot <- struct{}{}:
	case <-ctx.Done():
		return
	}
	answered := make(chan struct{})
	go func() {
		_ = m.Statfs() // answered after earlier RELEASEs
		<-slot
		close(answered)
	}()
	select {
	case <-answered:
	case <-ctx.Done():
	}
}

// Lock makes a lock request, and repeats it if need be.
func Lock(ctx context.Context, request func() error) error {
	var r Rechecker
	for {
		err := request()
		if err == nil {
			return nil
		}
		waited := r.WaitForReleases(ctx, Blocker(err))
		if !waited {
			return err
		}
	}
}

// Query makes a query, and repeats it if need be.
func Query(ctx context.Context, query func() (*table.Lock, error)) (*table.Lock, error) {
	var r Rechecker
	for {
		blocker, err := query()
		waited := r.WaitForReleases(ctx, blocker)
		if !waited {
			return blocker, err
		}
	}
}

// Blocker returns the lock that an error of package table blames, or nil.
func Blocker(err error) *table.Lock {
	if conflict, ok := err.(*table.Conflict); ok { //nolint:errorlint // package table does not wrap it
		return &conflict.Blocker
	}
	return nil
}
