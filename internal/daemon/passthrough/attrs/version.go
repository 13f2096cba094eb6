package attrs

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

// Rights are the attributes that the kernel checks a request against, beside the ACL.
type Rights struct {
	Mode     uint16
	UID, GID uint32
}

// RightsOf returns those of a file.
func RightsOf(st *unix.Statx_t) Rights { return Rights{st.Mode, st.Uid, st.Gid} }

// A Version changes when a file's data does, unless it is recent.
type Version struct {
	Size         uint64
	Mtime, Ctime int64
}

// VersionOf returns that of a file.
func VersionOf(st *unix.Statx_t) Version {
	return Version{st.Size, source.Nanos(st.Mtime), source.Nanos(st.Ctime)}
}

// IsInSeconds reports whether the file's filesystem seems to keep only whole seconds.
func (v Version) IsInSeconds() bool { return v.Ctime%1e9 == 0 }

// IsRecent reports whether a further change might still leave the same version. Times may come from
// a coarse clock. Even with a fine one, a write sets the times before it changes the data.
func (v Version) IsRecent() bool {
	tick := 20 * time.Millisecond
	if v.IsInSeconds() {
		tick = 2 * time.Second
	}
	return time.Duration(time.Now().UnixNano()-v.Ctime).Abs() < tick
}

// A Summary has everything that a change under way may yet do to a file's attributes, once it has
// set the times. With fine times, two equal summaries so prove that the attributes have not changed
// in between. The zero Summary proves nothing.
type Summary struct {
	version Version
	rights  Rights
	blocks  uint64
	links   uint32
}

// SummaryOf returns that of a file.
func SummaryOf(st *unix.Statx_t) Summary {
	return Summary{VersionOf(st), RightsOf(st), st.Blocks, st.Nlink}
}
