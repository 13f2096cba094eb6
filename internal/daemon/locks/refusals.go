package locks

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/rlfs/rlfs/internal/refusals"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// longRefusal is how long a program has to poll in vain before the log says so.
const longRefusal = time.Second

func (r *request) refusalKey() refusals.Key {
	at := &r.file.location
	return refusals.Key{Dev: at.Dev, Ino: at.Ino, PID: r.taker.pid, Range: r.at, Flock: r.taker.IsFlock()}
}

// recordRefusal follows a request that has been refused. blocker is nil for a lock in the kernel.
func (r *request) recordRefusal(ctx context.Context, typ table.Type, blocker *table.Lock) {
	m := r.m
	entry := m.config.Refusals.Refused(r.refusalKey(), typ, r.handle.ID, func() refusals.Details {
		details := refusals.Details{Path: r.file.Path(), Command: proc.Command(r.taker.pid), UID: r.taker.uid}
		if now, found := proc.UIDsOf(r.thread); found && proc.IsOwnNamespace() {
			details.UID = now.Effective // it may have called setuid since its first lock
		}
		if blocker == nil {
			blocker = r.kernelBlocker(ctx, typ)
		}
		if blocker != nil {
			details.BlockerPID = blocker.PID
			details.BlockerCommand = cmp.Or(proc.Command(blocker.PID), blocker.Command)
		}
		return details
	})
	if entry.Duration() < longRefusal {
		return
	}
	isNew := m.logged.Add(logKey{"refused", entry.Command, proc.Inode{Dev: entry.Dev, Ino: entry.Ino}})
	if isNew {
		m.config.Log.Info("a program has polled for a lock for a second", "command", entry.Command, "pid", entry.PID, "path", entry.Path,
			"lock", cmp.Or(dblocks.SQLiteName(r.at, typ, entry.Path), fmt.Sprintf("%s %d+%d", typ, r.at.Start, r.at.Len())),
			"holder", entry.BlockerCommand, "holder_pid", entry.BlockerPID)
	}
}

// kernelBlocker returns the outsider's lock that is in a request's way, or nil if that is not known.
// The kernel has no query for a flock, and on a network source a query would cost a round trip.
func (r *request) kernelBlocker(ctx context.Context, typ table.Type) *table.Lock {
	if r.taker.IsFlock() || r.m.config.Remote {
		return nil
	}
	query := table.Request{Range: r.at, Type: typ}
	blocker, _ := r.file.mirrors[rangeSpace].lowestBlocker(ctx, r.description, query, nil)
	return blocker
}
