package shm

import (
	"context"
	"time"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table"
)

// This file has the released names that only the mount ever needed. The mount now uses package
// table. They go on working, and nothing in this module calls them.

// Scope says which other owners a request counts as itself. Their locks do not
// conflict with it, and it converts and unlocks them as it does its own. Only
// owners that one process made for a mount can count as one. In every scope but Alone,
// a request takes over the locks that an owner of its Family has abandoned.
//
// Deprecated: only a mount needs it.
type Scope uint8

// The scopes: no other owner, the owners of its Group, those of its Family, and those of both.
//
// Deprecated: only a mount needs them.
const (
	Alone    = Scope(table.SameOwnerOnly)
	ByGroup  = Scope(table.SameLockOwner)
	ByFamily = Scope(table.SameDescription)
	ByBoth   = Scope(table.SameBoth)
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
	Flushed   = Closing(table.ClosedByOther)
	Left      = Closing(table.ClosedByTaker)
	Abandoned = Closing(table.Abandoned)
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

func (r *Request) options() table.LockOptions {
	options := table.LockOptions{Scope: table.Scope(r.Scope)}
	if r.Hooks != nil {
		options.BeforeGrant = r.Hooks.Admit
		options.BeforeSleep = r.Hooks.Sleeps
		options.Mark = r.Hooks.Mark
		options.Inherits = r.Hooks.Inherits
	}
	return options
}

// LockOn is Lock with further options.
//
// Deprecated: only a mount needs it.
func (o *Owner) LockOn(ctx context.Context, r Request, options table.LockOptions) error {
	return publicError(o.inner().LockWith(ctx, r.inner(), options))
}

// Flush records a close. It reports whether the owner still holds any lock.
//
// Deprecated: only a mount needs it.
func (o *Owner) Flush(how Closing) (holds bool) { return o.inner().RecordClose(table.CloseKind(how)) }

// Access begins a read or write that has to respect locks. It fails at once
// with a [*Conflict] if the range meets a conflicting lock that own does not
// accept. Otherwise no later conflicting grant returns before done is called.
//
// Deprecated: only a mount needs it.
func (t *Table) Access(ctx context.Context, r Range, typ Type, own func(l Lock, mark uint32, abandoned bool) bool) (done func(), err error) {
	owns := func(l table.Lock, mark uint32, abandoned bool) bool { return own(publicLock(&l), mark, abandoned) }
	done, err = t.inner().Access(ctx, table.Range(r), table.Type(typ), owns)
	return done, publicError(err)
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
func (t *Table) Empty() bool { return t.inner().Empty() }

// Sync calls refresh if another process may have held a lock since refresh last ran.
//
// Deprecated: only a mount needs it.
func (t *Table) Sync(refresh func()) { t.inner().RefreshIfUsedByOthers(refresh) }

// Reaped returns how many dead owners this process has removed since the last call.
//
// Deprecated: only a mount needs it.
func (t *Table) Reaped() int { return t.inner().TakeReapedCount() }

// OpenFile is Open for a file that can be told from earlier ones with its inode number.
//
// Deprecated: only a mount needs it.
func OpenFile(ctx context.Context, file backing.File) (*Table, error) {
	return publicTable(table.OpenFile(ctx, file))
}

// FindFile is Find for such a file.
//
// Deprecated: only a mount needs it.
func FindFile(ctx context.Context, file backing.File) (*Table, error) {
	return publicTable(table.FindFile(ctx, file))
}

// ResumeFile is OpenFile for a process that goes on with a dead one's session.
//
// Deprecated: only a mount needs it.
func ResumeFile(file backing.File, session table.SessionState) (*Table, error) {
	return publicTable(table.ResumeFile(file, session))
}

// FlushTables leaves at once the tables that are only kept in case they are opened again.
//
// Deprecated: only a mount needs it.
func FlushTables(table.MountID) { table.FlushTables() }

// TermsOf returns the group that shares this process's tables, or -1, and their format version.
//
// Deprecated: only a mount needs it.
func TermsOf(table.MountID) (group int, format uint32) { return table.Sharing() }

// Host is a mount's side of a table.
//
// Deprecated: only a mount needs it.
type Host struct {
	t     *Table
	mount table.MountID
}

// Host returns a mount's side of the table.
//
// Deprecated: only a mount needs it.
func (t *Table) Host(mount table.MountID) Host { return Host{t, mount} }

func (h Host) inner() table.MountView { return h.t.inner().ForMount(h.mount) }

// Access is [Table.Access].
func (h Host) Access(ctx context.Context, r Range, typ Type, own func(l Lock, abandoned bool) bool) (done func(), err error) {
	return h.t.Access(ctx, r, typ, func(l Lock, _ uint32, abandoned bool) bool { return own(l, abandoned) })
}

// Busy reports whether anyone has the table's mutex at this moment.
func (h Host) Busy() (busy bool) { return h.t.inner().MutexIsHeld() }

// Count returns about how many locks this process keeps in the table.
func (h Host) Count() int { return h.inner().Count() }

// Covering is Held without the locks that lie under others of their type.
func (h Host) Covering(ctx context.Context, r Range, flock bool) ([]Lock, error) {
	return publicLocks(h.inner().Covering(ctx, table.Range(r), flock))
}

// Empty is [Table.Empty].
func (h Host) Empty() bool { return h.t.Empty() }

// Held returns, by start, the locks that the mount keeps in a range.
func (h Host) Held(r Range, flock bool) ([]Lock, error) {
	return publicLocks(h.inner().Held(table.Range(r), flock))
}

// Holds reports whether Held has any lock.
func (h Host) Holds(flock bool) bool { return h.inner().Holds(flock) }

// InSlot carries out a request that needs no transaction, and reports whether this was one.
func (Host) InSlot(o *Owner, at Range, typ Type) bool {
	return o.inner().TryFastPath(table.Range(at), table.Type(typ))
}

// NewTaker returns a taker with no locks.
func (h Host) NewTaker(who Identity, call table.CallKind) Taker {
	return Taker{(*Owner)(h.inner().NewTaker(who.inner(), call))}
}

// Others reports whether any other process has been seen to use the table.
func (h Host) Others() bool { return h.t.inner().UsedByOthers() }

// Reaped is [Table.TakeReapedCount].
func (h Host) Reaped() int { return h.t.Reaped() }

// Seat returns what ResumeFile needs.
func (h Host) Seat() table.SessionState { return h.t.inner().SessionState() }

// Shared returns the locks in a range of the library's living owners of a group, other than one.
func (h Host) Shared(r Range, group uint64, except *Owner) ([]Lock, error) {
	return publicLocks(h.t.inner().HeldByCoOwners(table.Range(r), group, except.inner()))
}

// Sync is [Table.RefreshIfUsedByOthers].
func (h Host) Sync(refresh func()) { h.t.Sync(refresh) }

// TakeTurn keeps other processes from their turn for a group until done is called.
func (h Host) TakeTurn(group uint64) (done func(), err error) {
	return h.t.inner().LockDescription(group)
}

// Takers returns those that the mount has in a resumed table.
func (h Host) Takers() ([]*Resumed, error) {
	found, err := h.inner().ResumeTakers()
	var takers []*Resumed
	for _, r := range found {
		takers = append(takers, &Resumed{Taker{(*Owner)(r.Owner)}, publicIdentity(r.Identity), r.Call, r.TakerClosed, r.Closing, Type(r.Holds)})
	}
	return takers, err
}

// Resumed is a taker that an earlier server has made.
//
// Deprecated: only a mount needs it.
type Resumed struct {
	Taker
	Identity
	Call          table.CallKind
	Left, Closing bool
	Holds         Type
}

// Taker is an owner that a mount keeps for a process.
//
// Deprecated: only a mount needs it.
type Taker struct{ o *Owner }

// Close is [Owner.Close].
func (k Taker) Close() { k.o.Close() }

// Flush is [Owner.RecordClose].
func (k Taker) Flush(how table.CloseKind) (holds bool) { return k.o.inner().RecordClose(how) }

// Lock is [Owner.LockWith].
func (k Taker) Lock(ctx context.Context, r Request, options table.LockOptions) error {
	return k.o.LockOn(ctx, r, options)
}

// Others returns what Host.Covering would once the taker had unlocked the range.
func (k Taker) Others(r Range, scope table.Scope) ([]Lock, error) {
	return k.OthersContext(context.Background(), r, scope)
}

// OthersContext is Others, and gives up when ctx ends.
func (k Taker) OthersContext(ctx context.Context, r Range, scope table.Scope) ([]Lock, error) {
	return publicLocks(k.o.inner().HeldByOthers(ctx, table.Range(r), scope))
}

// Query is [Owner.Query].
func (k Taker) Query(ctx context.Context, r Request, scope table.Scope) (*Lock, error) {
	r.Scope = Scope(scope)
	return k.o.Query(ctx, r)
}

// Settled says that the close that Flush recorded was not the last.
func (k Taker) Settled() { k.o.inner().ClearClosing() }
