package registry

import (
	"context"

	"github.com/rlfs/rlfs/internal/sys/shortage"
	"github.com/rlfs/rlfs/internal/table/segment"
)

// Resume is Join for a process that goes on with a dead one's session, and with its descriptor of the table unless that is -1.
// The dead one's markers must still stand.
func (j JoinRequest) Resume(ctx context.Context, session uint64, name uint32, fd int) (m *Member, err error) {
	if fd < 0 {
		j.session = session
		return j.Join(ctx)
	}
	if j.access.Group, err = Group(); err != nil {
		return nil, err
	}
	m = j.member(segment.Inherit(KeyOf(&j.File).Named(name).String(), fd), int(name))
	m.Session = session
	if err = m.checkHeader(); err == nil {
		err = own.Add(&j.File)
	}
	if shortage.Is(err) {
		return nil, err // the descriptor has the session, which the next process will need
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}
