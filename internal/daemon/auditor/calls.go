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

func processOf(t locks.Taker) audit.Process { return audit.Process{ID: t.LockOwner(), PID: t.PID()} }

func (f *fileAudit) ruleCall(call locks.Call) *audit.Call {
	t := call.Taker
	return &audit.Call{Node: f.file.Node(), Description: t.Handle(), Process: processOf(t), PID: t.PID(), Page: f.file.LockPage(), Request: call.Request}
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
	if fault == audit.SecondCopy {
		// Only the first of repeats is shown.
		if isNew := f.named.add(call.Taker); isNew {
			finding.Libraries = f.sqliteLibraries(finding.PID, call.Yield)
		}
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
		f.databases.Granted(f.ruleCall(call), f.file.BaseName)
	}
	if f.config.Findings.IsWatched() {
		if isNew := f.counted.add(t); isNew {
			f.config.Findings.CountLockedFile(t.PID(), f.file.Path())
		}
	}
	if f.removals.Any() {
		f.reportOverlaps(call)
	}
}
