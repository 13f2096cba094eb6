package shm

import (
	"context"

	"github.com/rlfs/rlfs/internal/table"
)

// Owner holds locks in one table. It ends at Close, or with this process.
type Owner table.Owner

// NewOwner returns an owner with no locks. The table must be open.
func (t *Table) NewOwner(who Identity) *Owner { return (*Owner)(t.inner().NewOwner(who.inner())) }

// Lock carries out a request. Its errors are a [*Conflict], a [*Deadlock], the
// cause of ctx, os.ErrClosed, or match unix.EINVAL or unix.ENOLCK.
func (o *Owner) Lock(ctx context.Context, r Request) error {
	if r.Scope == Alone && r.Hooks == nil {
		return publicError(o.inner().Lock(ctx, r.inner()))
	}
	return o.LockOn(ctx, r, r.options())
}

// Query returns the lowest lock that would block the request, or nil.
func (o *Owner) Query(ctx context.Context, r Request) (*Lock, error) {
	return publicBlocker(o.inner().QueryWith(ctx, r.inner(), r.options()))
}

// Clone returns a new owner, with another Handle, that co-owns each of o's locks.
func (o *Owner) Clone(handle uint32) (*Owner, error) {
	clone, err := o.inner().Clone(handle)
	return (*Owner)(clone), err
}

// Close ends the owner's waits with os.ErrClosed, and releases its locks.
func (o *Owner) Close() { o.inner().Close() }
