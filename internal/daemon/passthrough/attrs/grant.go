package attrs

import (
	"golang.org/x/sys/unix"
)

// A GrantCheck says what the kernel has to be told when a lock has been granted.
type GrantCheck struct {
	// Changed says that the file may have changed since the last grant.
	Changed bool
	// DropAttributes says that the kernel may have attributes from before that change.
	DropAttributes bool
	// Resized says that the file's size differs from [Cached.MinSize].
	Resized bool
}

// CheckAtGrant compares a file with how it was at the last grant. summary is the file's, or zero
// where equal summaries prove nothing. The caller has to act on the result before it checks again.
func (c *Cached) CheckAtGrant(st *unix.Statx_t, summary Summary) GrantCheck {
	now := VersionOf(st)
	c.mu.Lock()
	defer c.mu.Unlock()
	check := GrantCheck{Changed: c.atGrant != now, Resized: st.Size != c.minSize}
	if check.Changed {
		alreadyDropped := summary != Summary{} && summary == c.droppedAt
		check.DropAttributes = !alreadyDropped
		c.droppedAt = summary
	}

	c.atGrant = now
	if now.IsRecent() {
		c.atGrant = Version{} // the next grant cannot take an equal version for an unchanged file
	}
	return check
}

// Invalidate makes the next CheckAtGrant take the file as changed.
func (c *Cached) Invalidate() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.atGrant = Version{}
	c.droppedAt = Summary{}
}
