package registry

import (
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/store"
)

// NewAnonymous makes a table that has no name and no file, and so no other user.
func NewAnonymous() (*Member, error) {
	seg, err := segment.CreateAnonymous(store.Page)
	if err != nil {
		return nil, err
	}
	m := &Member{Segment: seg, Session: live.NewSession(live.Users), Group: -1}
	m.writeHeader()
	return m, nil
}

// IsAnonymous reports whether the table is from NewAnonymous.
func (m *Member) IsAnonymous() bool { return m.Name == "" }
