package rllock

import (
	"cmp"
	"context"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/locate/holders"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/table"
)

// A locker is one owner of a File's: the File itself, or one of its Guards. Its methods carry out
// requests that are known to be valid.
type locker struct {
	*membership
	owner *table.Owner
}

// set carries out a request, and waits if that says so.
func (l locker) set(ctx context.Context, r table.Request) error {
	l.writeBackIfWeakening(r)
	if l.mirrored && r.Type == table.Unlock {
		return l.unlockMirrored(ctx, r.Range)
	}
	var options table.LockOptions
	if l.mirrored {
		options = l.mirrorOptions(r)
	}
	err := recheck.Lock(ctx, func() error { return l.owner.LockWith(ctx, r, options) })
	if err == nil && r.Type != table.Unlock {
		l.refresh(r.Range)
	}
	if err == table.ErrKernelConflict && l.viaMount != nil {
		return l.viaMount.refusal(r)
	}
	return err
}

// setAll is table.Owner.LockAll for requests that are sorted by start.
func (l locker) setAll(ctx context.Context, requests []table.Request) (refused int, err error) {
	for _, r := range requests {
		l.writeBackIfWeakening(r)
	}
	var beforeGrant func(grant func() error) error
	refusedByKernel := 0
	if l.mirrored {
		beforeGrant = func(grant func() error) error {
			return l.withUnion(func(u *mirror.Union) (err error) {
				refusedByKernel, err = u.GrantAll(l, requests, grant)
				return err
			})
		}
	}
	err = recheck.Lock(ctx, func() (err error) {
		refused, err = l.owner.LockAll(ctx, requests, beforeGrant)
		return err
	})
	switch err {
	case nil:
		l.refresh(table.Range{Start: requests[0].Start, End: requests[len(requests)-1].End})
	case table.ErrKernelConflict:
		refused = refusedByKernel
	}
	return refused, err
}

// retryIfBusy is table.Owner.RetryIfBusy.
func (l locker) retryIfBusy(ctx context.Context, requests []table.Request) (done bool, err error) {
	return l.owner.RetryIfBusy(ctx, requests, l.mayTakeFastPath(), func() error {
		_, err := l.setAll(ctx, requests)
		return err
	})
}

// unlockAll releases all that the owner holds.
func (l locker) unlockAll() (err error) {
	ctx := context.Background()
	held := []table.Lock{{Range: table.Everything}}
	// The kernel is told range by range, since the File's other owners may have many locks in between.
	if !l.mayTakeFastPath() {
		if exact, err := l.owner.Held(ctx, table.Everything); err == nil {
			held = exact
		}
	}
	for i := range held {
		failure := l.set(ctx, table.Request{Range: held[i].Range, Type: table.Unlock})
		err = cmp.Or(err, failure)
	}
	return err
}

// query returns the lowest lock that would block a request, or nil.
func (l locker) query(ctx context.Context, r table.Request) (*table.Lock, error) {
	blocker, err := recheck.Query(ctx, func() (*table.Lock, error) { return l.owner.Query(ctx, r) })
	if blocker != nil && blocker.Exited && blocker.Mount != 0 {
		search := holders.Search{Lock: blocker, Ino: l.location.Ino, Unrelated: []int{pid}}
		blocker.PID = search.Find()
	}
	switch {
	case err != nil || !l.mirrored:
		return blocker, err
	case l.viaMount != nil:
		return l.viaMount.query(r, blocker)
	}
	return l.queryMirrored(r, blocker)
}

// writeBackIfWeakening is writeBack for a request that may give up a write lock. A Guard never
// turns one into a read lock.
func (l locker) writeBackIfWeakening(r table.Request) {
	if r.Type == table.Unlock || r.Type == table.Read && l.owner == l.self {
		l.writeBack(r.Range)
	}
}

// bypassesMount reports whether the file is on a mount that does not hear of its locks, and so has
// to be told when to write its caches back and when to drop them.
func (m *membership) bypassesMount() bool {
	return m.location.Route == locate.MountTable && !m.mirrored
}

// writeBack precedes an unlock or downgrade. What mappings have changed must be in the source before
// the lock goes.
func (m *membership) writeBack(at table.Range) {
	if !m.bypassesMount() || m.passthrough.Load() {
		return
	}
	// A mount of release 0.2.0 does not know the request.
	if err := m.tellMount(ioctl.WriteBack, at); err == unix.ENOTSUP || err == unix.EINVAL {
		m.passthrough.Store(true)
	}
}

// refresh follows a grant, since the last holder may have written past the mount's caches.
func (m *membership) refresh(at table.Range) {
	if m.bypassesMount() {
		m.table.RefreshIfUsedByOthers(func() { _ = m.tellMount(ioctl.Refresh, at) })
	}
}

func (m *membership) tellMount(what uint32, at table.Range) error {
	return m.file.control(func(fd int) error {
		return ioctl.Send(fd, ioctl.Backing, &ioctl.BackingRequest{Op: what, Start: at.Start, End: at.End})
	})
}
