package recheck

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/table"
)

// rechecker gives a refused request its second look.
//
// The kernel tells a mount of a last close in the background, so for a moment
// after close has returned the lock is still in the table. A mount handles its
// requests in order, so once it has answered a statfs, it has heard.
type rechecker struct{ asked []uint32 }

// waitForReleases waits, if need be, for the blocker's mount to catch up, and reports
// whether the request should be repeated.
func (s *rechecker) waitForReleases(ctx context.Context, blocker *table.Lock) bool {
	if blocker == nil || blocker.Closing == 0 || slices.Contains(s.asked, blocker.Closing) {
		return false
	}
	s.asked = append(s.asked, blocker.Closing)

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
		m.Dead()
		<-slot
		close(answered)
	}()
	select {
	case <-answered:
	case <-ctx.Done():
	}
}

// Lock makes a lock request, with the second look.
func Lock(ctx context.Context, request func() error) error {
	for r := (rechecker{}); ; {
		if err := request(); err == nil || !r.waitForReleases(ctx, Blocker(err)) {
			return err
		}
	}
}

// Query makes a query, with the second look.
func Query(ctx context.Context, query func() (*table.Lock, error)) (*table.Lock, error) {
	for r := (rechecker{}); ; {
		if blocker, err := query(); !r.waitForReleases(ctx, blocker) {
			return blocker, err
		}
	}
}

// Blocker returns the lock that an error of package shm blames, or nil.
func Blocker(err error) *table.Lock {
	if conflict, ok := err.(*table.Conflict); ok { //nolint:errorlint // shm does not wrap it
		return &conflict.Blocker
	}
	return nil
}
