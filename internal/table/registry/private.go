package registry

import (
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/store"
)

// NewPrivate makes a table that has no name and no file, and so no other user.
func NewPrivate() (*Member, error) {
	seg, err := segment.CreateAnonymous(store.Page)
	if err != nil {
		return nil, err
	}
	m := &Member{Segment: seg, Session: live.NewSession(live.Users), Group: -1}
	m.writeHeader()
	return m, nil
}

// IsPrivate reports whether the table is from NewPrivate.
func (m *Member) IsPrivate() bool { return m.Name == "" }
