// Package attrs remembers, for one node, which attributes the kernel has been told.
//
// The kernel keeps attributes for up to [CacheTime], and a program in the source can change the file
// meanwhile. Comparing the file with a [Cached] shows whether the kernel's copy is out of date. Package
// perm then does not rely on the kernel's permission check, and package cache makes the kernel ask again.
//
// Invariant: every reply that carries a file's attributes goes through [Cached.Record] first.
//
// Each Cached has one mutex. Nothing is called while it is held, but the function given to Init.
package attrs

import (
	"crypto/sha256"
	"encoding/binary"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// CacheTime is how long the kernel may keep a name or attributes. It bounds how late a change
// that is made directly in the source shows.
const CacheTime = time.Second

// State is the part of a Cached that has to last for as long as the kernel knows the node.
type State struct {
	Rights
	// Birth is the file's birth time, which tells it from a later file with its inode number.
	Birth int64
	// ACL is a hash of the access ACL, or 0 if the kernel has not asked for that.
	ACL uint64
	// StaleUntil is the proc.Uptime until which a request may still arrive that the kernel has
	// checked against earlier rights.
	StaleUntil time.Duration
}

// Cached is what the kernel has of one node's attributes.
type Cached struct {
	node     uint64
	onChange func(node uint64)

	mu           sync.Mutex // guards what follows
	state        State
	version      Version
	aclCheckedAt int64  // the ctime at which State.ACL was last found right
	minSize      uint64 // the kernel takes the file to have at least this size
	atGrant      Version
	droppedAt    Summary // as of the last grant at which the kernel dropped the attributes
}

// Init prepares a new Cached. onChange hears of each later change to its State, with the mutex held.
func (c *Cached) Init(node uint64, state State, size uint64, onChange func(node uint64)) {
	c.node = node
	c.onChange = onChange
	c.state = state
	c.minSize = size
}

// State returns a copy of the lasting part.
func (c *Cached) State() State {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state
}

// Rights returns the rights that the kernel checks against.
func (c *Cached) Rights() Rights { return c.State().Rights }

// MayBeStale reports whether the rights have changed so lately that a request may have been checked
// against the earlier ones.
func (s State) MayBeStale() bool { return s.StaleUntil > proc.Uptime() }

// Record notes the attributes that the kernel is about to be told.
func (c *Cached) Record(st *unix.Statx_t) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recordLocked(st)
}

func (c *Cached) recordLocked(st *unix.Statx_t) {
	before := c.state
	c.state.Rights = RightsOf(st)
	c.state.Birth = source.Nanos(st.Btime) // overlayfs changes it when it copies the file up
	if c.state.Rights != before.Rights {
		c.state.StaleUntil = proc.Uptime() + CacheTime
	}
	c.version = VersionOf(st)
	c.minSize = min(c.minSize, st.Size)
	if c.state != before {
		c.onChange(c.node)
	}
}

// RecordBirth notes a birth time alone, after a call at which overlayfs may have copied the file up.
func (c *Cached) RecordBirth(st *unix.Statx_t) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.Birth = source.Nanos(st.Btime)
	c.onChange(c.node)
}

// RecordOwnChange notes a change of rights that came through the mount. The kernel knows of that
// one, so it makes nothing stale. The kernel also forgets the ACL at such a change.
func (c *Cached) RecordOwnChange(st *unix.Statx_t) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.Rights = RightsOf(st)
	c.state.ACL = 0
	c.onChange(c.node)
}

// A Comparison is the result of CompareRights.
type Comparison struct {
	// Changed says that the kernel has other rights than the file.
	Changed bool
	// MayBeStale is [State.MayBeStale], as it was before.
	MayBeStale bool
	// CheckACL says that the kernel has an ACL, which may have changed since it was last compared.
	CheckACL bool
}

// CompareRights compares a file with what the kernel has. If the rights differ it records the new
// ones, and the caller has to make the kernel drop the old.
func (c *Cached) CompareRights(st *unix.Statx_t) Comparison {
	now := VersionOf(st)
	c.mu.Lock()
	defer c.mu.Unlock()
	result := Comparison{
		Changed:    c.state.Rights != RightsOf(st),
		MayBeStale: c.state.MayBeStale(),
		CheckACL:   c.state.ACL != 0 && (c.aclCheckedAt != now.Ctime || now.IsRecent()),
	}
	if result.Changed {
		c.recordLocked(st)
	}
	return result
}

// RecordACL notes the file's access ACL, which is empty if it has none, as of a ctime. It reports
// whether the kernel had another.
func (c *Cached) RecordACL(acl []byte, ctime int64) (changed bool) {
	sum := sha256.Sum256(acl)
	hash := binary.NativeEndian.Uint64(sum[:]) | 1
	c.mu.Lock()
	defer c.mu.Unlock()
	before := c.state.ACL
	c.state.ACL = hash
	c.aclCheckedAt = ctime
	if before == hash {
		return false
	}
	changed = before != 0
	if changed {
		c.state.StaleUntil = proc.Uptime() + CacheTime
	}
	c.onChange(c.node)
	return changed
}

// HasVersion reports whether the size and times that the kernel was last told are those of st.
func (c *Cached) HasVersion(st *unix.Statx_t) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.version == VersionOf(st)
}
