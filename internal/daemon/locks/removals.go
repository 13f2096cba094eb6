package locks

import (
	"context"
	"path"

	"github.com/rlfs/rlfs/internal/daemon/audit"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// This file notices a lock file that is replaced under its holder. Package audit has the rule.

// A PendingRemoval is what is known of a locked file before it loses a name.
type PendingRemoval struct {
	path    string
	removal audit.Removal
}

// BeforeRemoval precedes a thread's unlink of a name in a directory, or its rename over that. It returns
// nil unless the name is that of a locked file.
func (m *Manager) BeforeRemoval(parent uint64, name string, thread int) *PendingRemoval {
	m.mu.Lock()
	hasFiles := len(m.files) > 0
	m.mu.Unlock()
	nodes := m.config.Files.Nodes
	dir := nodes.Get(parent)
	if !hasFiles || dir == nil {
		return nil
	}
	node := nodes.Child(dir, name)
	if node == nil {
		return nil
	}
	held := m.heldOn(node.ID)
	if len(held) == 0 {
		return nil
	}
	pid := proc.ProcessOfThread(thread)
	return &PendingRemoval{path.Join(nodes.Path(parent), name), audit.Removal{Node: node.ID, RemoverPID: pid, RemoverCommand: proc.Command(pid), Held: held}}
}

// AfterRemoval follows such a request if it has succeeded. pending may be nil.
func (m *Manager) AfterRemoval(pending *PendingRemoval) {
	if pending != nil && m.findFile(pending.removal.Node) != nil {
		m.removals.Removed(pending.path, pending.removal)
	}
}

// heldOn returns the mount's locks on a node, of both spaces. It gives up on a table that is busy.
func (m *Manager) heldOn(node uint64) []table.Lock {
	f := m.retainOrAdd(node, nil)
	if f == nil {
		return nil
	}
	defer m.releaseFile(f)
	tbl := f.table.Load()
	if tbl == nil {
		return nil
	}
	return tbl.ForMount(m.config.Mount).SomeHeld()
}

// auditGrant follows a grant.
func (r *request) auditGrant(ctx context.Context, typ table.Type) {
	m := r.m
	if !m.removals.Any() {
		return
	}
	removal, found := m.removals.At(m.config.Files.Nodes.Path(r.file.node))
	if !found || removal.Node == r.file.node {
		return
	}
	// The first holder may have closed the old file just now.
	if err := m.WaitForReleases(ctx, removal.Node); err != nil {
		return
	}
	granted := table.Lock{Range: r.at, Type: typ, Identity: table.Identity{PID: r.taker.pid, Flock: r.taker.isFlock()}}
	rival := removal.Rival(&granted, m.heldOn(removal.Node))
	if rival == nil {
		return
	}
	finding := r.newFinding(audit.Replaced, typ)
	finding.HolderPID = rival.PID
	finding.RemoverPID = removal.RemoverPID
	finding.RemoverCommand = removal.RemoverCommand
	m.publish(r.file, finding)
}
