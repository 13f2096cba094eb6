package door

import (
	"context"
	"slices"
	"time"

	"github.com/rlfs/rlfs/shm"
)

// Settler gives a refused request its second look.
//
// The kernel tells a mount of a last close in the background, so for a moment
// after close has returned the lock is still in the table. A mount handles its
// requests in order, so once it has answered a statfs, it has heard.
type Settler struct{ asked []uint32 }

// Again waits, if need be, for the blocker's mount to catch up, and reports
// whether the request should be repeated.
func (s *Settler) Again(ctx context.Context, blocker *shm.Lock) bool {
	if blocker == nil || blocker.Closing == 0 || slices.Contains(s.asked, blocker.Closing) {
		return false
	}
	s.asked = append(s.asked, blocker.Closing)
	answered := make(chan struct{})
	limit := time.Second // the daemon may be stopped
	if mount, _ := mountOf(uint64(blocker.Closing)); mount != nil {
		go func() { mount.Dead(); close(answered) }()
	} else {
		limit = 5 * time.Millisecond // it is in another mount namespace
	}
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-answered:
	case <-timer.C:
	case <-ctx.Done():
	}
	return true
}

// Lock makes a lock request, with the second look.
func Lock(ctx context.Context, request func() error) error {
	for settler := (Settler{}); ; {
		if err := request(); err == nil || !settler.Again(ctx, Blocker(err)) {
			return err
		}
	}
}

// Query makes a query, with the second look.
func Query(ctx context.Context, query func() (*shm.Lock, error)) (*shm.Lock, error) {
	for settler := (Settler{}); ; {
		if blocker, err := query(); !settler.Again(ctx, blocker) {
			return blocker, err
		}
	}
}

// Blocker returns the lock that an error of package shm blames, or nil.
func Blocker(err error) *shm.Lock {
	if conflict, ok := err.(*shm.Conflict); ok { //nolint:errorlint // shm does not wrap it
		return &conflict.Blocker
	}
	return nil
}
