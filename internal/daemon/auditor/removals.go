package auditor

import (
	"context"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A PendingRemoval is what is known of a name before it is taken from its file.
type PendingRemoval struct {
	parent uint64
	name   string
	// removal is nil unless the file is used for locking, and loss unless it is a database's.
	removal *audit.Removal
	loss    *audit.PendingLoss
}

func (a *Auditor) pathOf(p *PendingRemoval) string {
	return path.Join(a.config.Top, a.config.Files.Nodes.Path(p.parent), p.name)
}

// BeforeRemoval precedes a thread's unlink of a name in a directory, or its rename from or over that.
func (a *Auditor) BeforeRemoval(parent uint64, name string, thread int) *PendingRemoval {
	p := &PendingRemoval{parent: parent, name: name}
	nodes := a.config.Files.Nodes
	dir := nodes.Get(parent)
	if a.fileCount.Load() == 0 || dir == nil {
		return p
	}
	remover := sync.OnceValue(func() audit.Remover {
		pid := proc.ProcessOfThread(thread)
		return audit.Remover{PID: pid, Command: proc.Command(pid)}
	})
	// Most removers are a process's first thread, and SQLite's own removal of a journal then costs no look at /proc.
	if a.databases.MayLose(name, thread) {
		if p.loss = a.databases.BeforeLoss(a.pathOf(p), remover().PID); p.loss != nil {
			p.loss.Remover = remover()
		}
	}
	node := nodes.Child(dir, name)
	if node == nil {
		return p
	}
	f := a.fileOf(node.ID)
	if f == nil || a.databases.IsSQLite(node.ID, name) {
		return p
	}
	p.removal = &audit.Removal{Node: node.ID, Path: a.pathOf(p), Remover: remover()}
	if !f.file.IsOpenIn(remover().PID) {
		p.removal.Held = f.file.Held()
	}
	return p
}

// AfterRemoval follows an unlink that has succeeded.
func (a *Auditor) AfterRemoval(p *PendingRemoval) {
	if p.loss != nil {
		a.databases.Lost(p.loss)
	}
	if p.removal != nil && a.fileOf(p.removal.Node) != nil {
		a.removals.Removed(*p.removal)
	}
}

// AfterRename follows a rename that has succeeded. A holder may well hand a lock file over by one.
func (a *Auditor) AfterRename(from, to *PendingRemoval) {
	if wasRenamedBack := a.databases.Any() && a.databases.Renamed(a.pathOf(from), a.pathOf(to)); !wasRenamedBack {
		a.AfterRemoval(to)
	}
	if from.loss != nil {
		from.loss.RenamedTo = a.pathOf(to)
		a.databases.Lost(from.loss)
	}
}

// Truncated follows a thread's change of a file's size. FUSE does not tell an open with O_TRUNC from ftruncate.
func (a *Auditor) Truncated(node uint64, thread int, byHandle bool) {
	f := a.fileOf(node)
	if f == nil || !a.databases.Any() {
		return
	}
	pid := proc.ProcessOfThread(thread)
	// The rules may not know of a connection that is older than this server, if its table was busy at the restart.
	if byHandle && slices.ContainsFunc(f.file.Held(), func(l table.Lock) bool { return l.PID == pid }) {
		return
	}
	if victim, found := a.databases.Truncated(node, f.file.Path(), pid, byHandle); found && pid != 0 {
		f.publish(findings.Finding{Kind: findings.Overwritten, Path: f.file.Path(), PID: pid, Thread: thread, HolderPID: victim, Count: 1})
	}
}

// fileOf returns nil for a node that is not used for locking.
func (a *Auditor) fileOf(node uint64) *fileAudit {
	found, _ := a.files.Load(node)
	f, _ := found.(*fileAudit)
	return f
}

// heldOn first waits for the file's releases, since a holder may have closed it just now.
func (a *Auditor) heldOn(node uint64) []table.Lock {
	ctx, cancel := context.WithTimeout(context.Background(), audit.Patience)
	defer cancel()
	if f := a.fileOf(node); f != nil && a.config.WaitForReleases(ctx, node) == nil {
		return f.file.Held()
	}
	return nil
}

// reportOverlaps reports a lock on one file of a name while another of that name is locked.
func (f *fileAudit) reportOverlaps(call locks.Call) {
	t := call.Taker
	who := table.Identity{PID: t.PID(), DescriptionID: t.DescriptionID(), Flock: t.IsFlock()}
	grant := audit.Grant{Node: f.file.Node(), Lock: table.Lock{Range: call.Range, Type: call.Type, Identity: who}, Thread: call.Thread}
	for _, overlap := range f.removals.Granted(f.file.Path(), grant) {
		finding := findings.OfOverlap(&overlap)
		if !overlap.MustLast {
			f.publish(finding)
			continue
		}
		// The second holder may have ended by then, and an audit knows its findings by their processes.
		publish := f.config.Findings.PublisherFor(finding.PID)
		finding.Command = proc.Command(finding.PID)
		time.AfterFunc(audit.Patience, func() {
			if f.removals.Stands(&overlap) {
				f.publishBy(publish, finding)
			}
		})
	}
}
