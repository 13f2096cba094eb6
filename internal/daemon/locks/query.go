package locks

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/table"
)

// Query answers F_GETLK. It gives the lowest blocker or nil, whether that is in the table or is an
// outsider's in the kernel.
func (m *Manager) Query(ctx context.Context, in *Request) (blocker *table.Lock, status unix.Errno) {
	d, err := m.descriptionFor(in.Handle)
	if err != nil {
		return nil, m.errnoOf(err, nil)
	}
	query := table.Request{Range: in.Range, Type: in.Type}
	r, err := d.beginRequest(ctx, in, false)
	switch err {
	case nil:
		defer r.end()
		call := r.call(in.Type)
		call.IsQuery = true
		r.file.observer.Calling(call)
		blocker, err = r.queryWithHolder(ctx, query)
	case table.ErrNoTable:
		err = nil
	}
	if err == nil && query.Type != table.Unlock && d.file.isMirrored() {
		blocker, err = d.file.mirrors[rangeSpace].lowestBlocker(ctx, d, query, blocker)
	}
	return blocker, m.errnoOf(err, d.file)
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
