package passthrough

import (
	"time"

	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// This file writes nodes and handles to the ledger, and resume.go reads them back.

// kept is guarded by FS.mu, which is taken within a change to the ledger, and never around one.
type kept struct {
	unsaved   []*node
	ceiling   uint64
	record    []byte
	leftovers map[int]inode // open files that an earlier server had not yet told anyone of
}

// touch needs mu. It has the node saved before the next reply.
func (fs *FS) touch(n *node) {
	if fs.config.Book != nil && !n.unsaved {
		n.unsaved, fs.unsaved = true, append(fs.unsaved, n)
	}
}

// Count implements device.Holdings.
func (fs *FS) Count(tx statelog.Tx, id uint64, lookups int64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n := fs.nodes[id]; n != nil {
		n.counted = uint64(max(int64(n.counted)+lookups, 0))
		fs.touch(n)
		return
	}
	old, _ := statelog.Cut[statelog.Node](tx.Get(statelog.KindNode, id))
	tx.Delete(statelog.KindNode, id)
	file := inode{old.Dev, old.Ino}
	if _, stays := fs.enforced[file]; old.Enforced && !stays {
		tx.Delete(statelog.KindEnforced, fs.number(file))
	}
}

// Opened implements device.Holdings.
func (fs *FS) Opened(tx statelog.Tx, fh uint64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if h := fs.handles[fh]; h != nil {
		tx.Put(statelog.KindHandle, fh, statelog.Bytes(&statelog.Handle{
			Node: h.node.id, FD: int32(h.FD()), Flags: int32(h.flags), Backing: h.state.backing, Writable: h.writable, Bypasses: h.bypasses,
		}))
	}
}

// Save implements device.Holdings.
func (fs *FS) Save(tx statelog.Tx) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.lastID >= fs.ceiling {
		fs.ceiling = fs.lastID + 4096
		tx.Put(statelog.KindFiles, 0, statelog.Bytes(&statelog.Files{Generation: fs.generation, Ceiling: fs.ceiling}))
	}
	for _, n := range fs.unsaved {
		n.unsaved = false
		if fs.nodes[n.id] == n { // otherwise its FORGET removes the record
			fs.saveNode(tx, n)
		}
	}
	clear(fs.unsaved)
	fs.unsaved = fs.unsaved[:0]
}

func (fs *FS) saveNode(tx statelog.Tx, n *node) {
	head := statelog.Node{
		Dev: n.inode.dev, Ino: n.inode.ino, Lookups: n.counted, Birth: n.birth, ACL: n.told.acl,
		UID: n.told.uid, GID: n.told.gid, Mode: n.told.mode, Enforced: n.enforced,
	}
	if n.told.doubtful > uptime() {
		head.StaleUntil = int64(bootAtStart + n.told.doubtful)
	}
	rest := fs.record[:0]
	if n.handle != nil {
		head.HandleType = n.handle.Type()
		head.HandleSize = uint8(n.handle.Size())
		rest = append(rest, n.handle.Bytes()...)
	}
	for _, l := range n.links {
		rest = append(rest, statelog.Bytes(&statelog.Dentry{Parent: l.parent.id, State: uint64(l.fate)})...)
		rest = append(append(rest, l.name...), 0)
	}
	fs.record = rest
	tx.Put(statelog.KindNode, n.id, statelog.Bytes(&head), rest)
	if n.enforced {
		tx.Put(statelog.KindEnforced, fs.number(n.inode), statelog.Bytes(&statelog.Enforced{Dev: head.Dev, Ino: head.Ino, Birth: n.birth}))
	}
}

var bootAtStart = proc.BootClock() - time.Since(started)
