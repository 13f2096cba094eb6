package reap

import (
	"slices"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/store"
)

// A Checker tells the dead from the living in one table.
type Checker struct {
	Session uint64 // its own
	Alive   func(session uint64) bool
	Ino     uint64 // of the table's file
}

// Dead reports whether an entry can be thrown away.
//
// A library's owner needs both its session and its process. A mount's waiter
// fails with the mount. A mount's lock, though, outlives the mount's session for
// as long as its taker can still write to the file.
func (j *Checker) Dead(e *store.Entry) bool {
	owner := &e.Owner
	if owner.Session == j.Session {
		return false
	}
	kept := j.Alive(owner.Session)
	if owner.Mount == 0 {
		// A handover recipient's session may have passed on to a grandchild. Any other ends about when its process does.
		telling := owner.Session >= live.Handovers || owner.PIDNS == live.Namespace()
		return !kept || telling && owner.Flags&layout.TakerClosed == 0 && exited(owner)
	}
	return !kept && (e.Waits() || owner.Root == 0 || !j.mayWrite(owner))
}

func exited(owner *layout.Owner) bool {
	_, dead := live.ProcessOf(owner).Find()
	return dead
}

// mayWrite reports whether the file may still be open where a dead mount's lock was taken.
func (j *Checker) mayWrite(owner *layout.Owner) bool {
	if (live.MountID{Dev: owner.Mount, Birth: owner.MountBirth}).Gone() {
		return false
	}
	if !exited(owner) {
		return true
	}
	// A lock that its taker had left, as flock(1) leaves one to a shell, is held by a process that has no record.
	return owner.Flags&layout.TakerClosed != 0 && len(proc.Openers(proc.Inode{Dev: uint64(owner.Mount), Ino: j.Ino})) > 0
}

// Living drops the entries of the dead.
func (j *Checker) Living(entries []store.Entry) []store.Entry {
	type subject struct {
		owner layout.ID
		waits bool
	}
	verdicts := map[subject]bool{}
	return slices.DeleteFunc(entries, func(e store.Entry) bool {
		key := subject{e.Span.Owner, e.Waits()}
		if _, known := verdicts[key]; !known {
			verdicts[key] = j.Dead(&e)
		}
		return verdicts[key]
	})
}

// IsStopped reports whether the process that keeps an owner's session is known to be stopped.
func IsStopped(owner *layout.Owner) bool {
	state := SessionProcess(owner).Stat().State
	return state == 'T' || state == 't'
}

// SessionProcess returns the process that keeps an owner's session.
func SessionProcess(owner *layout.Owner) live.Process {
	if owner.Mount == 0 {
		return live.ProcessOf(owner)
	}
	return live.Process{PID: owner.SessionPID, NS: owner.PIDNS}
}
