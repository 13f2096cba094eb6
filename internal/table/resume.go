package table

import (
	"context"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/registry"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// A mount's server may be replaced. Its successor goes on with its session, so to others nothing has died.

// Seat returns what ResumeFile needs.
func (t *Table) Seat() Seat {
	return Seat{Session: t.member.Session, FD: t.member.FD(), Name: t.member.Named}
}

// ResumeFile is OpenFile for such a successor. It takes the seat's descriptor over, unless the table is open already.
func ResumeFile(file backing.File, seat Seat) (*Table, error) {
	if known, found := tables.Get(&file); found {
		return known.Table, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), txn.Patience)
	defer cancel()
	member, err := registry.Joining{File: file, Vacant: vacant}.Resume(ctx, seat.Session, seat.Name, seat.FD)
	if err != nil {
		return nil, tableError(registry.KeyOf(&file), err)
	}
	t, err := newTable(member)
	if err != nil {
		return nil, err
	}
	if _, err := tables.Put(&member.File, shared{t}); err != nil {
		t.Close()
		return nil, t.run.Fail(err)
	}
	t.run.Eventually(txn.Promptly, t.takeOver)
	return t, nil
}

// takeOver, within a transaction, makes this process the host of its session's owners. Their waits and accesses will be asked for again.
func (t *Table) takeOver() {
	t.run.Resume()
	q := &t.queue
	for n := range q.H.Top {
		if !q.Recs[n].Life.Is(layout.KindOwner) || q.Owner(n).Session != t.run.Session {
			continue
		}
		q.Owner(n).Host = int32(self())
		if q.Owner(n).Flags&layout.Internal != 0 {
			q.Evict(n)
			t.reaper.Drop(n)
		}
	}
}

// Resumed is a taker that an earlier server has made.
type Resumed struct {
	Owner *Owner
	Identity
	Call Call
	// Left says that its process has closed a descriptor, and Closing that one has just been closed.
	Left, Closing bool
	// Holds is the type of one of its locks, or Unlock.
	Holds Type
}

// Takers returns those that the mount has in a resumed table. Only one call may be made.
func (h Host) Takers() ([]*Resumed, error) {
	t := h.t
	entries, err := txn.Scan(t.member.Segment)
	found := map[layout.ID]*Resumed{}
	var takers []*Resumed
	for i := range entries {
		e := &entries[i]
		if !h.keeps(&e.Owner) || e.Waits() {
			continue
		} else if found[e.Span.Owner] == nil {
			found[e.Span.Owner] = t.resumed(e)
			takers = append(takers, found[e.Span.Owner])
		}
		if e.ID != 0 {
			found[e.Span.Owner].Holds = describe(e, t.run.Session).Type
			t.host.ranges.Add(1)
		}
	}
	return takers, t.run.Fail(err)
}

func (t *Table) resumed(e *store.Entry) *Resumed {
	record := &e.Owner
	r := &Resumed{
		Identity: Identity{PID: int(record.PID), UID: record.UID, Group: record.Group, Family: record.Family},
		Left:     record.Flags&layout.Left != 0, Closing: record.Flags&layout.Closing != 0, Holds: Unlock,
	}
	for call, flag := range callFlags {
		if record.Flags&flag != 0 {
			r.Call = Call(call)
		}
	}
	r.Owner = &Owner{t: t, record: *record}
	if r.Call == FlockCall {
		r.Owner.space = layout.Flocks
	}
	r.Owner.id.Store(uint32(e.Span.Owner))
	t.run.Retain()
	t.run.Locally(func() { t.census.Count(record, 1) })
	return r
}
