package shm

import (
	"context"

	"github.com/rlfs/rlfs/internal/table"
)

// Handover carries owners across an exec, to a recipient: a child, or this process's next
// program. They live for as long as the recipient does and keeps [Handover.FD] open.
// It is not safe for concurrent use.
type Handover table.Handover

// Ticket is what the recipient needs to adopt one owner.
type Ticket struct {
	Session uint64
	Owner   uint32
}

// NewHandover starts a handover. End it with Finish or Cancel.
func NewHandover() (*Handover, error) {
	h, err := table.NewHandover()
	return (*Handover)(h), err
}

// FD returns the descriptor that the recipient must inherit. It is close-on-exec.
func (h *Handover) FD() int { return h.inner().FD() }

// Add gives the recipient a co-owner of each of o's locks.
func (h *Handover) Add(o *Owner) (Ticket, error) {
	ticket, err := h.inner().Add(o.inner())
	return Ticket(ticket), err
}

// OutlastHeir lets the owners that have been added live for as long as any
// process has [Handover.FD] open, unless the recipient adopts them.
func (h *Handover) OutlastHeir() { h.inner().OutliveRecipient() }

// Name says which process is the recipient.
func (h *Handover) Name(pid int) { h.inner().SetRecipient(pid) }

// Finish leaves the owners to the recipient.
func (h *Handover) Finish() { h.inner().Finish() }

// Cancel removes the owners, since there is no recipient.
func (h *Handover) Cancel() { h.inner().Cancel() }

// Adopt makes a handed-over owner this process's own. Once it has adopted all,
// the recipient should close the handover's descriptor.
func (t *Table) Adopt(ctx context.Context, ticket Ticket) (*Owner, error) {
	owner, err := t.inner().Adopt(ctx, table.Ticket(ticket))
	return (*Owner)(owner), err
}
