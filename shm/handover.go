package shm

import (
	"context"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/live"
)

// Handover carries owners across an exec, to a child or to this process's next
// program. They live for as long as the heir does and keeps [Handover.FD] open.
// It is not safe for concurrent use.
type Handover struct {
	session *live.Session
	owners  []*Owner
}

// Ticket is what an heir needs to adopt one owner.
type Ticket struct {
	Session uint64
	Owner   uint32
}

// NewHandover starts a handover. End it with Finish or Cancel.
func NewHandover() (*Handover, error) {
	session, err := live.NewSession()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", err, unix.ENOLCK)
	}
	return &Handover{session: session}, nil
}

// FD returns the descriptor that the heir must inherit. It is close-on-exec.
func (h *Handover) FD() int { return h.session.FD }

// Add gives the heir a co-owner of each of o's locks.
func (h *Handover) Add(o *Owner) (Ticket, error) {
	if err := h.session.Anchor(o.t.name); err != nil {
		return Ticket{}, o.t.fail(err)
	}
	record := o.record
	record.Session, record.PID, record.Birth = h.session.ID, 0, 0
	heir, err := o.clone(record)
	if err != nil {
		return Ticket{}, err
	}
	h.owners = append(h.owners, heir)
	return Ticket{h.session.ID, uint32(heir.rec())}, nil
}

// edit changes the record of an heir's owner, unless that has been adopted or reaped.
func (h *Handover) edit(o *Owner, change func(*layout.Owner)) {
	o.t.eventually(closing, func() {
		if owner := ticketed(o.t, Ticket{h.session.ID, uint32(o.rec())}); owner != nil {
			change(owner)
		}
	})
}

func ticketed(t *Table, ticket Ticket) *layout.Owner {
	if n := layout.ID(ticket.Owner); n < t.st.H.Top && t.st.Recs[n].Life&(layout.Dying|3) == layout.KindOwner {
		if owner := t.st.Owner(n); owner.Session == ticket.Session {
			return owner
		}
	}
	return nil
}

// Name says which process is the heir.
func (h *Handover) Name(pid int) {
	var heir layout.Owner
	setProcess(&heir, pid)
	for _, o := range h.owners {
		h.edit(o, func(owner *layout.Owner) { rename(owner, &heir) })
	}
}

// rename sets the pid last: without one, the rest is not used.
func rename(owner, as *layout.Owner) {
	owner.PID = 0
	owner.Command, owner.Birth, owner.PIDNS, owner.Host = as.Command, as.Birth, as.PIDNS, as.PID
	owner.PID = as.PID
}

// Finish leaves the owners to the heir.
func (h *Handover) Finish() {
	_ = unix.Close(h.session.FD)
	for _, o := range h.owners {
		o.t.Close()
	}
}

// Cancel removes the owners, since there is no heir.
func (h *Handover) Cancel() {
	for _, o := range h.owners {
		h.edit(o, func(*layout.Owner) {
			o.t.reap(&entry{span: layout.Span{Owner: o.rec()}, owner: *o.t.st.Owner(o.rec())})
		})
	}
	h.Finish()
}

// Adopt makes a handed-over owner this process's own. Once it has adopted all,
// the heir should close the handover's descriptor.
func (t *Table) Adopt(ctx context.Context, ticket Ticket) (*Owner, error) {
	o := t.NewOwner(Identity{PID: os.Getpid()})
	err := t.update(ctx, patience, func() {
		if owner := ticketed(t, ticket); owner != nil {
			rename(owner, &o.record)
			owner.Session = t.session.ID
			o.record = *owner
			o.id.Store(ticket.Owner)
		}
	})
	if err == nil && o.rec() == 0 {
		err = t.fail(fmt.Errorf("the locks of an inherited descriptor are gone: %w", unix.ESTALE))
	}
	if err != nil {
		o.Close()
		return nil, err
	}
	// After an exec, this process's former self is a dead co-owner.
	t.sweep(ctx)
	return o, nil
}

// Keeps reports whether this package uses a descriptor to show that the process
// is alive. Closing or replacing it would end every lock of the process.
func Keeps(fd int) bool { return live.Keeps(fd) }
