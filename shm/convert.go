package shm

import "github.com/rlfs/rlfs/internal/table"

// This package declares its own types, though package table has the like. So the
// names of their fields stay as they were released, whatever becomes of that package.

func (t *Table) inner() *table.Table { return (*table.Table)(t) }

func (o *Owner) inner() *table.Owner { return (*table.Owner)(o) }

func (h *Handover) inner() *table.Handover { return (*table.Handover)(h) }

func (who Identity) inner() table.Identity {
	return table.Identity{
		PID: who.PID, UID: who.UID, Handle: who.Handle, Mount: who.Mount,
		LockOwner: who.Group, DescriptionID: who.Family, Flock: who.Flock,
	}
}

func (r *Request) inner() table.Request {
	return table.Request{Range: table.Range(r.Range), Type: table.Type(r.Type), Wait: r.Wait, Fair: r.Fair, Detect: r.Detect}
}

func publicTable(t *table.Table, err error) (*Table, error) { return (*Table)(t), err }

func publicIdentity(who table.Identity) Identity {
	return Identity{who.PID, who.UID, who.Handle, who.Mount, who.LockOwner, who.DescriptionID, who.Flock}
}

func publicLock(l *table.Lock) Lock {
	return Lock{
		Range: Range(l.Range), Type: Type(l.Type), Waiting: l.Waiting, Identity: publicIdentity(l.Identity),
		Owner: l.Owner, Command: l.Command, Since: l.Since, Exited: l.Exited,
		Classic: l.Classic, Closing: l.Closing, Blockers: l.Blockers,
	}
}

func publicLocks(locks []table.Lock, err error) ([]Lock, error) {
	if locks == nil {
		return nil, err
	}
	public := make([]Lock, len(locks))
	for i := range locks {
		public[i] = publicLock(&locks[i])
	}
	return public, err
}

func publicBlocker(blocker *table.Lock, err error) (*Lock, error) {
	if blocker == nil {
		return nil, err
	}
	return new(publicLock(blocker)), err
}

func publicError(err error) error {
	switch err := err.(type) { //nolint:errorlint // package table does not wrap them
	case *table.Conflict:
		return &Conflict{publicLock(&err.Blocker)}
	case *table.Deadlock:
		return (*Deadlock)(err)
	}
	return err
}
