package auditor

import (
	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// processOf has the pid too, since a hold can outlast its process, whose lock_owner is then given to the next.
func processOf(t locks.Taker) uint64 { return t.LockOwner() ^ uint64(t.PID()) }

func (f *fileAudit) ruleCall(call locks.Call) *audit.Call {
	t := call.Taker
	return &audit.Call{Node: f.file.Node(), Description: t.Handle(), Process: processOf(t), PID: t.PID(), Request: call.Request}
}

// Calling implements locks.FileObserver.
func (f *fileAudit) Calling(call locks.Call) {
	if call.Taker.IsFlock() {
		return
	}
	f.confirmByCall(call)
	switch {
	case call.IsQuery:
	case call.Type == table.Unlock:
		f.databases.Unlocking(f.ruleCall(call))
	default:
		f.judgeRequest(call)
	}
}

func (f *fileAudit) judgeRequest(call locks.Call) {
	asked := f.ruleCall(call)
	fault, loss := f.databases.Asking(asked)
	if fault == audit.NoFault {
		return
	}
	finding := findings.OfFault(fault, loss, asked, f.file.Path())
	finding.Thread = call.Thread
	if fault == audit.SecondCopy && f.isFirst(&f.named, call.Taker) { // only the first of repeats is shown
		finding.Libraries = f.sqliteLibraries(finding.PID, call.Yield)
	}
	f.publish(finding)
}

// sqliteLibraries reads the process's libraries. One may be on this very mount, which goes on serving meanwhile.
func (f *fileAudit) sqliteLibraries(pid int, yield func()) []string {
	yield()
	return proc.LibrariesWith(pid, []byte(dblocks.LibraryMark), "sqlite", func(_ string, search func()) { selfclient.Do(search) })
}

// UsesInheritedConnection implements locks.FileObserver.
func (f *fileAudit) UsesInheritedConnection(call locks.Call) {
	finding := findings.OfCall(findings.Forked, f.ruleCall(call), f.file.Path())
	finding.Thread = call.Thread
	f.publish(finding)
}

// Granted implements locks.FileObserver.
func (f *fileAudit) Granted(call locks.Call) {
	t := call.Taker
	if !t.IsFlock() {
		f.databases.Granted(f.ruleCall(call), f.file.Path)
	}
	if f.config.Findings.IsWatched() && f.isFirst(&f.counted, t) {
		f.config.Findings.Locked(t.PID(), f.file.Path())
	}
	if f.removals.Any() {
		f.reportOverlaps(call)
	}
}
