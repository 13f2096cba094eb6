package scan

import (
	"encoding/binary"
	"fmt"
	"path"
	"slices"

	"github.com/rlfs/rlfs/internal/daemon/auditor/feed"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// keepsWALFromReset reports whether the process is a reader that is far behind the writers.
func (c *connection) keepsWALFromReset() bool {
	// The index has the last frame and each reader's mark, and a reader locks one byte for its mark: see
	// WalIndexHdr, WalCkptInfo and WAL_READ_LOCK in wal.c.
	const lastFrameAt, marksAt, firstMarkLock, marks = 16, 100, 123, 5
	// A checkpoint is due each 1,000 frames by default.
	const farBehind = 2000
	for mark := range marks {
		at := int64(firstMarkLock + mark)
		if !c.index.hasLock(func(l proc.Lock) bool { return !l.Write && l.Start <= at && at <= l.End }) {
			continue
		}
		head := c.index[0].head(marksAt + 4*marks)
		if len(head) < marksAt+4*marks {
			return false
		}
		last, own := binary.NativeEndian.Uint32(head[lastFrameAt:]), binary.NativeEndian.Uint32(head[marksAt+4*mark:])
		if int64(last)-int64(own) > farBehind {
			return true
		}
	}
	return false
}

// noteOrphans looks for files with a lock whose taker has exited, and which only orphans have open.
func (j *judge) noteOrphans() {
	holders := map[proc.Inode][]*descriptor{}
	var order []proc.Inode
	for _, p := range j.processes {
		for _, d := range p.descriptors {
			if !d.hasOrphanedLock && !slices.ContainsFunc(d.locks, isOfDeadTaker) {
				continue
			}
			if holders[d.inode] == nil {
				order = append(order, d.inode)
			}
			holders[d.inode] = append(holders[d.inode], d)
		}
	}
	for _, inode := range order {
		if slices.ContainsFunc(holders[inode], func(d *descriptor) bool { return !isOrphan(d.process.pid, holders[inode]) }) {
			continue
		}
		d := holders[inode][0]
		j.suspicions = append(j.suspicions, suspicion{note: findings.Orphan, subject: d, finding: findings.Finding{Path: d.shown, PID: d.process.pid}})
	}
}

// isOfDeadTaker is for a flock, which is the one kind of kernel lock that names a taker and outlasts it.
func isOfDeadTaker(l proc.Lock) bool { return l.Flock && proc.Missing(fmt.Sprint("/proc/", l.PID)) }

// isOrphan reports whether a process has been left behind, or is the child of a holder. A daemon leads
// its session, and a shell that has run flock(1) on a descriptor still has its parent.
func isOrphan(pid int, holders []*descriptor) bool {
	stat, err := proc.ReadStat(pid)
	if err != nil || stat.Session == pid {
		return false
	}
	parent, err := proc.ReadStat(stat.Parent)
	isOfHolder := slices.ContainsFunc(holders, func(d *descriptor) bool { return d.process.pid == stat.Parent })
	return isOfHolder || stat.Parent == 1 || err == nil && parent.Session != stat.Session
}

// noteKeptByMounts asks each rlfs mount which of its users would have lost a lock on a plain disk.
func (j *judge) noteKeptByMounts() {
	asked := map[uint64][]findings.Finding{}
	for _, p := range j.processes {
		for _, c := range p.connections {
			d := c.principal()
			if !d.isOnRLFS() || c.lostLock() != nil || c.removedPart() != "" || c.hasTwoCopies() {
				continue
			}
			past, wasAsked := asked[d.inode.Dev]
			if !wasAsked {
				user, _ := proc.UIDsOf(p.thread) // a mount is root's, or its users' own
				past = feed.Past(mounts.Mount{Dev: d.inode.Dev, UID: int(user.Effective)}, probeTime)
				asked[d.inode.Dev] = past
			}
			if slices.ContainsFunc(past, c.isConcernedBy) {
				j.noteOn(c, findings.KeptByMount, 0)
			}
		}
	}
}

func (c *connection) isConcernedBy(f findings.Finding) bool {
	hasName := func(n need) bool { return path.Base(n.file[0].name) == path.Base(f.Path) }
	return f.PID == c.process.pid && f.Kind != findings.Replaced && slices.ContainsFunc(c.needs, hasName)
}
