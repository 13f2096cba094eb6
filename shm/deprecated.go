package shm

import (
	"context"
	"time"

	"github.com/rlfs/rlfs/internal/hosting"
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/store"
)

// Scope says which other owners a request counts as itself. Their locks do not
// conflict with it, and it converts and unlocks them as it does its own. Only
// owners that one process made for a mount can be kin. In every scope but Alone,
// a request takes over the locks that an owner of its Family has abandoned.
//
// Deprecated: only a mount needs it.
type Scope uint8

// The scopes: no kin, the owners of its Group, those of its Family, and those of both.
//
// Deprecated: only a mount needs them.
const (
	Alone    = Scope(hosting.Alone)
	ByGroup  = Scope(hosting.ByGroup)
	ByFamily = Scope(hosting.ByFamily)
	ByBoth   = Scope(hosting.ByBoth)
)

// Closing says what a close of one descriptor means for an owner of a mount.
//
// Deprecated: only a mount needs it.
type Closing uint8

// The meanings, each of which includes those before it: a descriptor of the
// owner's open file was closed; its own process closed it; its locks are open to its Family.
//
// Deprecated: only a mount needs them.
const (
	Flushed   = Closing(hosting.Flushed)
	Left      = Closing(hosting.Left)
	Abandoned = Closing(hosting.Abandoned)
)

// Hooks let a mount take part in a request. Any of them may be nil.
//
// Deprecated: only a mount needs them.
type Hooks struct {
	// Mark returns a number, other than 0, to store with a lock granted now.
	Mark func() uint32
	// Inherits decides whether the requester shares a lock that process pid of
	// its Family took at that time on CLOCK_BOOTTIME. It runs inside the table's mutex.
	Inherits func(pid int, since time.Duration, mark uint32) bool
	// Admit runs when the table would grant the request. It either refuses with
	// an error of its own, or calls grant and returns that result.
	Admit func(grant func() error) error
	// Sleeps runs before the request first sleeps.
	Sleeps func()
}

func (r *Request) terms() hosting.Terms {
	terms := hosting.Terms{Scope: hosting.Scope(r.Scope)}
	if r.Hooks != nil {
		terms.Admit, terms.Sleeps = r.Hooks.Admit, r.Hooks.Sleeps
	}
	return terms
}

func (h *Hooks) label() uint32 {
	if h == nil || h.Mark == nil {
		return 0
	}
	return h.Mark()
}

func (h *Hooks) also() func(*layout.Owner, *layout.Span) bool {
	if h == nil || h.Inherits == nil {
		return nil
	}
	inherits := h.Inherits
	return func(owner *layout.Owner, lock *layout.Span) bool {
		return inherits(int(owner.PID), time.Duration(lock.Since), lock.Label)
	}
}

// Flush records a close. It reports whether the owner still holds any lock.
//
// Deprecated: only a mount needs it.
func (o *Owner) Flush(how Closing) (holds bool) { return Taker{o}.Flush(hosting.Closing(how)) }

// Access begins a read or write that has to respect locks. It fails at once
// with a [*Conflict] if the range meets a conflicting lock that own does not
// accept. Otherwise no later conflicting grant returns before done is called.
//
// Deprecated: only a mount needs it.
func (t *Table) Access(ctx context.Context, r Range, typ Type, own func(l Lock, mark uint32, abandoned bool) bool) (done func(), err error) {
	return t.access(ctx, r, typ, func(e *store.Entry) bool {
		return own(describe(e, t.run.Session), e.Span.Label, e.Span.Epoch != e.Owner.Epoch)
	})
}

// Held returns the locks that this process's owners hold in a range, in one of the two spaces.
//
// Deprecated: only a mount needs it.
func (t *Table) Held(_ context.Context, r Range, flock bool) ([]Lock, error) {
	return Host{t: t}.Held(r, flock)
}

// Empty reports whether nobody holds a range. In doubt it answers no.
//
// Deprecated: only a mount needs it.
func (t *Table) Empty() bool { return Host{t: t}.Empty() }

// Sync calls refresh if another process may have held a lock since refresh last ran.
//
// Deprecated: only a mount needs it.
func (t *Table) Sync(refresh func()) { Host{t: t}.Sync(refresh) }

// Reaped returns how many dead owners this process has removed since the last call.
//
// Deprecated: only a mount needs it.
func (t *Table) Reaped() int { return Host{t: t}.Reaped() }

// Others reports whether any other process has been seen to use the table.
//
// Deprecated: a mount refreshes its caches at every grant.
func (h Host) Others() bool { return h.t.run.Foreign() > 1 }
