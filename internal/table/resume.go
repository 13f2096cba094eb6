package table

import (
	"context"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/registry"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// SessionState returns what [ResumeFile] needs.
func (t *Table) SessionState() SessionState {
	return SessionState{Session: t.member.Session, FD: t.member.FD(), Name: t.member.NameIndex}
}

// ResumeFile is OpenFile for a process that goes on with a dead one's session, so that to other
// users of the table nothing has died. It takes the state's descriptor over, unless the table is
// open already.
func ResumeFile(file backing.File, state SessionState) (*Table, error) {
	if known, found := tables.Get(&file); found {
		return known.Table, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), txn.RequestTimeout)
	defer cancel()
	member, err := registry.JoinRequest{File: file, IsUnused: isUnused}.Resume(ctx, state.Session, state.Name, state.FD)
	if err != nil {
		return nil, tableError(registry.KeyOf(&file), err)
	}
	t, err := newTable(member)
	if err != nil {
		return nil, err
	}
	if _, err := tables.Put(&member.File, cachedTable{t}); err != nil {
		t.Close()
		return nil, t.runner.WrapError(err)
	}
	t.runner.Eventually(txn.BookkeepingTimeout, t.takeOver)
	return t, nil
}

// takeOver runs within a transaction. It makes this process the one that keeps its session's
// owners. Their waits and accesses are removed, since they will be asked for again.
func (t *Table) takeOver() {
	t.runner.ResetForeignUses()
	q := &t.queue
	for n := range q.Header.Top {
		if !q.Records[n].Tag.Is(layout.KindOwner) || q.Owner(n).Session != t.runner.Session {
			continue
		}
		q.Owner(n).SessionPID = int32(self())
		if q.Owner(n).Flags&layout.Internal != 0 {
			q.Evict(n)
			t.reaper.Drop(n)
		}
	}
}

// ResumedTaker is a taker that an earlier server has made.
type ResumedTaker struct {
	Owner *Owner
	Identity
	Call CallKind
	// TakerClosed says that its process has closed a descriptor, and Closing that one has just been closed.
	TakerClosed, Closing bool
	// Holds is the type of one of its locks, or Unlock.
	Holds Type
}

// ResumeTakers returns the takers that the mount has in a table from [ResumeFile]. Only one call
// may be made.
func (view MountView) ResumeTakers() ([]*ResumedTaker, error) {
	t := view.t
	entries, err := txn.Scan(t.member.Segment)
	found := map[layout.ID]*ResumedTaker{}
	var takers []*ResumedTaker
	for i := range entries {
		e := &entries[i]
		if !view.belongsToMount(&e.Owner) || e.Waits() {
			continue
		}
		if found[e.Span.Owner] == nil {
			found[e.Span.Owner] = t.resumed(e)
			takers = append(takers, found[e.Span.Owner])
		}
		if e.ID != 0 {
			found[e.Span.Owner].Holds = describe(e, t.runner.Session).Type
			t.mountState.ranges.Add(1)
		}
	}
	return takers, t.runner.WrapError(err)
}

func (t *Table) resumed(e *store.Entry) *ResumedTaker {
	record := &e.Owner
	r := &ResumedTaker{
		Identity:    Identity{PID: int(record.PID), UID: record.UID, LockOwner: record.LockOwner, DescriptionID: record.DescriptionID},
		TakerClosed: record.Flags&layout.TakerClosed != 0, Closing: record.Flags&layout.Closing != 0, Holds: Unlock,
	}
	for call, flag := range callFlags {
		if record.Flags&flag != 0 {
			r.Call = CallKind(call)
		}
	}
	r.Owner = &Owner{t: t, record: *record}
	if r.Call == FlockCall {
		r.Owner.space = layout.Flocks
	}
	r.Owner.id.Store(uint32(e.Span.Owner))
	t.runner.Retain()
	t.runner.WithLocalMutex(func() { t.ownerCounts.Count(record, 1) })
	return r
}
