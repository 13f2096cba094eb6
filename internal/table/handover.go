package table

import (
	"context"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/registry"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// Handover carries owners across an exec, to a child or to this process's next
// program. They live for as long as the heir does and keeps [Handover.FD] open.
// It is not safe for concurrent use.
type Handover struct {
	session uint64
	fd      int
	anchors *registry.Anchors
	owners  []*Owner
}

// Ticket is what an heir needs to adopt one owner.
type Ticket struct {
	Session uint64
	Owner   uint32
}

// NewHandover starts a handover. End it with Finish or Cancel.
func NewHandover() (*Handover, error) {
	session, fd, err := live.NewHeir()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", err, unix.ENOLCK)
	}
	return &Handover{session: session, fd: fd, anchors: registry.NewAnchors(fd)}, nil
}

// FD returns the descriptor that the heir must inherit. It is close-on-exec.
func (h *Handover) FD() int { return h.fd }

// Add gives the heir a co-owner of each of o's locks.
func (h *Handover) Add(o *Owner) (Ticket, error) {
	if err := h.anchors.Add(&o.t.member.File); err != nil {
		return Ticket{}, o.t.run.Fail(err)
	}
	record := o.record
	record.Session, record.PID, record.Birth = h.session, 0, 0
	heir, err := o.clone(record)
	if err != nil {
		return Ticket{}, err
	}
	h.owners = append(h.owners, heir)
	return Ticket{h.session, uint32(heir.rec())}, nil
}

// edit changes the record of an heir's owner, unless that has been adopted or reaped.
func (h *Handover) edit(o *Owner, change func(*layout.Owner)) {
	o.t.run.Eventually(txn.Closing, func() {
		if owner := ticketed(o.t, Ticket{h.session, uint32(o.rec())}); owner != nil {
			change(owner)
		}
	})
}

func ticketed(t *Table, ticket Ticket) *layout.Owner {
	if n := layout.ID(ticket.Owner); n < t.queue.H.Top && t.queue.Recs[n].Life.Is(layout.KindOwner) {
		if owner := t.queue.Owner(n); owner.Session == ticket.Session {
			return owner
		}
	}
	return nil
}

// OutlastHeir lets the owners that have been added live for as long as any process has [Handover.FD] open, unless the heir adopts them.
func (h *Handover) OutlastHeir() {
	for _, o := range h.owners {
		h.edit(o, func(owner *layout.Owner) { owner.Flags |= layout.Left })
	}
}

// Name says which process is the heir.
func (h *Handover) Name(pid int) {
	var heir layout.Owner
	name(&heir, pid)
	for _, o := range h.owners {
		h.edit(o, func(owner *layout.Owner) { rename(owner, &heir) })
	}
}

func rename(owner, as *layout.Owner) {
	owner.Host = as.PID
	live.Name(owner, live.ProcessOf(as), unix.ByteSliceToString(as.Command[:]))
}

// Finish leaves the owners to the heir.
func (h *Handover) Finish() {
	h.anchors.Bequeath()
	_ = unix.Close(h.fd)
	for _, o := range h.owners {
		o.t.Close()
	}
}

// Cancel removes the owners, since there is no heir.
func (h *Handover) Cancel() {
	for _, o := range h.owners {
		h.edit(o, func(*layout.Owner) { o.t.reaper.Drop(o.rec()) })
	}
	h.Finish()
}

// Adopt makes a handed-over owner this process's own. Once it has adopted all,
// the heir should close the handover's descriptor.
func (t *Table) Adopt(ctx context.Context, ticket Ticket) (*Owner, error) {
	o := t.NewOwner(Identity{PID: self()})
	err := t.run.Update(ctx, txn.Patience, func() {
		if owner := ticketed(t, ticket); owner != nil {
			rename(owner, &o.record)
			owner.Session = t.run.Session
			owner.Flags &^= layout.Left
			o.record = *owner
			o.id.Store(ticket.Owner)
		}
	})
	if err == nil && o.rec() == 0 {
		err = t.run.Fail(fmt.Errorf("the locks of an inherited descriptor are gone: %w", unix.ESTALE))
	}
	if err != nil {
		o.Close()
		return nil, err
	}
	// After an exec, this process's former self is a dead co-owner.
	t.sweep.Do(func() { t.reaper.Sweep(ctx) })
	return o, nil
}
