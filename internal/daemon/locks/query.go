package locks

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/table"
)

// Query implements fusedev.Locker. It gives the lowest blocker, whether that is in the table or is
// an outsider's in the kernel.
func (m *Manager) Query(ctx context.Context, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	d, err := m.descriptionFor(in.Fh)
	if err != nil {
		return m.statusOf(err, nil)
	}
	query := table.Request{Range: rangeOf(in), Type: table.Type(in.Lk.Typ)}

	var blocker *table.Lock
	r, err := m.beginRequest(ctx, in, d, false)
	if r != nil {
		defer r.end()
		r.auditCall()
		blocker, err = r.queryWithHolder(ctx, query)
	}
	if err == nil && query.Type != table.Unlock && m.isMirrored(d.file) {
		blocker, err = d.file.mirrors[rangeSpace].lowestBlocker(ctx, d, query, blocker)
	}

	out.Lk = fuse.FileLock{Typ: unix.F_UNLCK}
	if blocker != nil {
		out.Lk = fuse.FileLock{Start: uint64(blocker.Start), End: uint64(blocker.End), Typ: uint32(blocker.Type), Pid: uint32(blocker.PID)}
	}
	return m.statusOf(err, d.file)
}

// queryWithHolder is queryTable, with the pid of a live process that has the blocker.
func (r *request) queryWithHolder(ctx context.Context, query table.Request) (*table.Lock, error) {
	blocker, err := r.queryTable(ctx, query)
	if blocker == nil {
		return nil, err
	}
	pid, found := r.findLiveHolder(blocker)
	if !found {
		return r.queryTable(ctx, query) // its last holder may have closed the file just now
	}
	blocker.PID = pid
	return blocker, err
}

func (r *request) queryTable(ctx context.Context, query table.Request) (*table.Lock, error) {
	if query.Type == table.Unlock {
		return r.lowestOwnLock()
	}
	options := table.LockOptions{Scope: r.scope}
	return recheck.Query(ctx, func() (*table.Lock, error) { return r.taker.owner.QueryWith(ctx, query, options) })
}

// lowestOwnLock answers F_OFD_GETLK with F_UNLCK, which asks for the description's own locks.
func (r *request) lowestOwnLock() (*table.Lock, error) {
	held, err := r.table.ForMount(r.m.config.Mount).Held(r.at, false)
	for i := range held {
		if held[i].DescriptionID == r.id && held[i].LockOwner == r.taker.lockOwner {
			return &held[i], err
		}
	}
	return nil, err
}
