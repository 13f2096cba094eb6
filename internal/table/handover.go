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
// program. They live for as long as the recipient does and keeps [Handover.FD] open.
// It is not safe for concurrent use.
type Handover struct {
	session uint64
	fd      int
	markers *registry.Markers
	owners  []*Owner
}

// Ticket is what a recipient needs to adopt one owner.
type Ticket struct {
	Session uint64
	Owner   uint32
}

// NewHandover starts a handover. End it with Finish or Cancel.
func NewHandover() (*Handover, error) {
	session, fd, err := live.NewHandover()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", err, unix.ENOLCK)
	}
	return &Handover{session: session, fd: fd, markers: registry.NewMarkers(fd)}, nil
}

// FD returns the descriptor that the recipient must inherit. It is close-on-exec.
func (h *Handover) FD() int { return h.fd }

// Add gives the recipient a co-owner of each of o's locks.
func (h *Handover) Add(o *Owner) (Ticket, error) {
	if err := h.markers.Add(&o.t.member.File); err != nil {
		return Ticket{}, o.t.runner.WrapError(err)
	}
	record := o.record
	record.Session = h.session
	record.PID = 0
	record.Birth = 0
	recipient, err := o.clone(record)
	if err != nil {
		return Ticket{}, err
	}
	h.owners = append(h.owners, recipient)
	return Ticket{h.session, uint32(recipient.recordID())}, nil
}

// edit changes the record of a handover recipient's owner, unless that has been adopted or reaped.
func (h *Handover) edit(o *Owner, change func(*layout.Owner)) {
	o.t.runner.Eventually(txn.CloseTimeout, func() {
		if owner := ownerOfTicket(o.t, Ticket{h.session, uint32(o.recordID())}); owner != nil {
			change(owner)
		}
	})
}

// ownerOfTicket runs within a transaction. It returns the owner that a ticket names, or nil if that
// has been adopted or reaped.
func ownerOfTicket(t *Table, ticket Ticket) *layout.Owner {
	if n := layout.ID(ticket.Owner); n < t.queue.Header.Top && t.queue.Records[n].Tag.Is(layout.KindOwner) {
		if owner := t.queue.Owner(n); owner.Session == ticket.Session {
			return owner
		}
	}
	return nil
}

// OutliveRecipient lets the owners that have been added live for as long as any process has [Handover.FD] open, unless the recipient adopts them.
func (h *Handover) OutliveRecipient() {
	for _, o := range h.owners {
		h.edit(o, func(owner *layout.Owner) { owner.Flags |= layout.TakerClosed })
	}
}

// SetRecipient says which process is the recipient.
func (h *Handover) SetRecipient(pid int) {
	var recipient layout.Owner
	setProcess(&recipient, pid)
	for _, o := range h.owners {
		h.edit(o, func(owner *layout.Owner) { copyProcess(owner, &recipient) })
	}
}

// copyProcess gives an owner the process of another record.
func copyProcess(owner, as *layout.Owner) {
	owner.SessionPID = as.PID
	live.SetProcess(owner, live.ProcessOf(as), unix.ByteSliceToString(as.Command[:]))
}

// Finish leaves the owners to the recipient.
func (h *Handover) Finish() {
	h.markers.LeaveToRecipient()
	_ = unix.Close(h.fd)
	for _, o := range h.owners {
		o.t.Close()
	}
}

// Cancel removes the owners, since there is no recipient.
func (h *Handover) Cancel() {
	for _, o := range h.owners {
		h.edit(o, func(*layout.Owner) { o.t.reaper.Drop(o.recordID()) })
	}
	h.Finish()
}

// Adopt makes a handed-over owner this process's own. Once it has adopted all,
// the recipient should close the handover's descriptor.
func (t *Table) Adopt(ctx context.Context, ticket Ticket) (*Owner, error) {
	o := t.NewOwner(Identity{PID: self()})
	err := t.runner.Update(ctx, txn.RequestTimeout, func() {
		if owner := ownerOfTicket(t, ticket); owner != nil {
			copyProcess(owner, &o.record)
			owner.Session = t.runner.Session
			owner.Flags &^= layout.TakerClosed
			o.record = *owner
			o.id.Store(ticket.Owner)
		}
	})
	if err == nil && o.recordID() == 0 {
		err = t.runner.WrapError(fmt.Errorf("the locks of an inherited descriptor are gone: %w", unix.ESTALE))
	}
	if err != nil {
		o.Close()
		return nil, err
	}
	// After an exec, this process's former self is a dead co-owner.
	t.sweep.Do(func() { t.reaper.Sweep(ctx) })
	return o, nil
}
