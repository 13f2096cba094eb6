package auditor

import (
	"context"
	"path"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A PendingRemoval is what is known of a locked file before it loses a name.
type PendingRemoval struct {
	path    string
	removal audit.Removal
}

// BeforeRemoval precedes a thread's unlink of a name in a directory, or its rename over that. It returns
// nil unless the name is that of a locked file.
func (a *Auditor) BeforeRemoval(parent uint64, name string, thread int) *PendingRemoval {
	nodes := a.config.Files.Nodes
	dir := nodes.Get(parent)
	if a.fileCount.Load() == 0 || dir == nil {
		return nil
	}
	node := nodes.Child(dir, name)
	if node == nil {
		return nil
	}
	held := a.heldOn(node.ID)
	if len(held) == 0 {
		return nil
	}
	pid := proc.ProcessOfThread(thread)
	return &PendingRemoval{path.Join(nodes.Path(parent), name), audit.Removal{Node: node.ID, RemoverPID: pid, RemoverCommand: proc.Command(pid), Held: held}}
}

// AfterRemoval follows such a request if it has succeeded. pending may be nil.
func (a *Auditor) AfterRemoval(pending *PendingRemoval) {
	if pending != nil && a.fileOf(pending.removal.Node) != nil {
		a.removals.Removed(pending.path, pending.removal)
	}
}

// fileOf returns nil for a node that is not used for locking.
func (a *Auditor) fileOf(node uint64) *fileAudit {
	found, _ := a.files.Load(node)
	f, _ := found.(*fileAudit)
	return f
}

func (a *Auditor) heldOn(node uint64) []table.Lock {
	if f := a.fileOf(node); f != nil {
		return f.file.Held()
	}
	return nil
}

// Granted implements locks.FileObserver. It reports a lock on a name whose earlier file is still locked.
func (f *fileAudit) Granted(ctx context.Context, call locks.Call) {
	if !f.removals.Any() {
		return
	}
	removal, found := f.removals.At(f.config.Files.Nodes.Path(f.file.Node()))
	if !found || removal.Node == f.file.Node() {
		return
	}
	// The first holder may have closed the old file just now.
	if err := f.config.WaitForReleases(ctx, removal.Node); err != nil {
		return
	}
	granted := table.Lock{Range: call.Range, Type: call.Type, Identity: table.Identity{PID: call.Taker.PID(), Flock: call.Taker.IsFlock()}}
	rival := removal.Rival(&granted, f.heldOn(removal.Node))
	if rival == nil {
		return
	}
	finding := findingOf(findings.Replaced, call)
	finding.HolderPID = rival.PID
	finding.RemoverPID = removal.RemoverPID
	finding.RemoverCommand = removal.RemoverCommand
	f.publish(finding)
}
