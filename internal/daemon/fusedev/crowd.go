package fusedev

import (
	"sync/atomic"
	"time"
)

// While lock requests for several files queue up, a team of readers answers them side by side. A member
// keeps the lead only for its read, and polls for it in between: to sleep would cost more than a lock does.
// It leaves the team when it meets any other request, has to wait, or finds nothing to do.
// Requests for one file are no crowd, since members would only wait for each other.

// A crowd is what is known of such a queue, and of its team.
type crowd struct {
	// Only the leader uses these.
	last  uint64 // node
	score int

	waited  atomic.Bool // a request has begun to wait since the last note
	limit   int32       // of members
	members atomic.Int32
	wanted  atomic.Bool // a follower has been called to join
}

const (
	crowdStep  = 4
	crowdScore = 16 * crowdStep
	maxCrowd   = 2 * crowdScore
	// Members read in turn, so each further one adds less, and polls on a CPU that the clients could use.
	maxTeam = 4
	// A member gives up when another reader has kept the lead for so long.
	teamPatience = 500 * time.Microsecond
)

// note takes a lock request, and reports whether there is a crowd. queued says that it was not polled for.
func (c *crowd) note(node uint64, queued bool) bool {
	if c.waited.Load() {
		c.waited.Store(false)
		c.score = 0
	} else if queued && node != c.last {
		c.score = min(c.score+crowdStep, maxCrowd)
	} else {
		c.score = max(c.score-1, 0)
	}
	c.last = node
	return c.score >= crowdScore && c.limit > 1
}

// noteOther takes any other request. Members would spin while it is answered, so a few of them outweigh many locks.
func (c *crowd) noteOther() { c.score = max(c.score-crowdScore, 0) }

// noteWait ends a crowd: its threads want the same lock, and members would keep the CPU from the one that is woken.
func (c *crowd) noteWait() { c.waited.Store(true) }

// joinTeam does nothing if the team is full.
func (r *reader) joinTeam() {
	if r.inTeam || r.crowd.members.Load() >= r.crowd.limit {
		return
	}
	r.inTeam = true
	r.crowd.members.Add(1)
}

func (r *reader) leaveTeam() {
	if r.inTeam {
		r.inTeam = false
		r.crowd.members.Add(-1)
	}
}

// growTeam follows the beginning of an answer to one of a crowd.
func (r *reader) growTeam() {
	r.joinTeam()
	if r.crowd.members.Load() < r.crowd.limit && !r.crowd.wanted.Swap(true) {
		r.relay.arm()
	}
}

// regainLead is for a member. It reports whether it could; if not, the reader is a member no longer.
func (r *reader) regainLead() bool {
	if r.relay.contend() {
		return true
	}
	for since := uptime(); uptime()-since < teamPatience; {
		yieldCPU()
		if r.relay.contend() {
			return true
		}
	}
	r.leaveTeam()
	return false
}
