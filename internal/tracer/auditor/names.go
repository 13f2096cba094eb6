package auditor

import (
	"cmp"
	"path"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/tracer/stack/capture"
)

// A Name is a path in a thread's memory, which begins at a descriptor or at unix.AT_FDCWD.
type Name struct {
	Dir     int
	Address uint64
}

// A removal is what is known before a path is taken from its file.
type removal struct {
	path string
	// file and loss may be nil.
	file *file
	held []table.Lock
	loss *audit.PendingLoss
}

// Unlink precedes the removal of a name.
func (t *Thread) Unlink(name Name) OnReturn {
	r := t.beforeRemoval(name)
	if r.file == nil && r.loss == nil {
		return nil
	}
	return func(result int64) {
		if result == 0 {
			t.afterRemoval(r)
		}
	}
}

// Rename precedes a rename, which takes both names from their files.
func (t *Thread) Rename(from, to Name) OnReturn {
	source, target := t.beforeRemoval(from), t.beforeRemoval(to)
	if source.path == target.path {
		return nil
	}
	return func(result int64) {
		if result != 0 {
			return
		}
		source.path = cmp.Or(source.path, t.resolve(from))
		target.path = cmp.Or(target.path, t.resolve(to))
		if wasRenamedBack := t.a.databases.Renamed(source.path, target.path); !wasRenamedBack {
			t.afterRemoval(target)
		}
		if source.loss != nil {
			source.loss.RenamedTo = target.path
		}
		if source.file != nil {
			t.a.rename(source.file, target.path)
		}
		source.file = nil // its holder may well hand it over so
		t.afterRemoval(source)
	}
}

// beforeRemoval leaves the path out if no file of that name matters.
func (t *Thread) beforeRemoval(name Name) (r removal) {
	a := t.a
	if len(a.byName) == 0 {
		return r
	}
	base := path.Base(t.Memory().String(name.Address, unix.PathMax))
	if a.byName[base] == nil && !a.databases.MayLose(base, t.process.pid) {
		return r
	}
	r.path = t.resolve(name)
	r.loss = a.databases.BeforeLoss(r.path, t.process.pid)
	r.file = a.lockedFileAt(r.path)
	if r.file != nil && !t.hasOpen(r.file) {
		r.held = r.file.held()
	}
	return r
}

func (a *Auditor) lockedFileAt(name string) *file {
	for f := range a.byName[path.Base(name)] {
		if f.pathNow() == name {
			return f
		}
	}
	return nil
}

func (t *Thread) hasOpen(f *file) bool {
	for d := range f.descriptions {
		if d.fds[t.table] != nil {
			return true
		}
	}
	return false
}

func (t *Thread) afterRemoval(r removal) {
	if r.loss == nil && r.file == nil {
		return
	}
	likelihood := capture.Guessed
	if r.loss != nil || r.held != nil {
		likelihood = capture.Suspected
	}
	remover := audit.Remover{PID: t.process.pid, Command: proc.Command(t.process.pid), Details: t.tracesIf(likelihood, path.Base(r.path))}
	if r.loss != nil {
		r.loss.Remover = remover
		t.a.databases.Lost(r.loss)
	}
	if r.file != nil && t.a.byNode[r.file.node] != nil && !t.a.databases.IsSQLite(r.file.node, r.path) {
		t.a.removals.Removed(audit.Removal{Node: r.file.node, Path: r.path, Remover: remover, Held: r.held})
	}
}

// rename follows that of a file which is used for locking.
func (a *Auditor) rename(f *file, to string) {
	if a.byNode[f.node] != nil {
		a.removeName(f)
		f.path = to
		a.addName(f)
	}
}

func (a *Auditor) addName(f *file) { a.byName.Add(path.Base(f.path), f) }

func (a *Auditor) removeName(f *file) { a.byName.Remove(path.Base(f.path), f) }

// Truncate precedes truncate(2).
func (t *Thread) Truncate(name Name) OnReturn {
	if !t.a.databases.Any() {
		return nil
	}
	f := t.a.lockedFileAt(t.resolve(name))
	if f == nil {
		return nil
	}
	return func(result int64) {
		if result == 0 {
			t.truncated(f, false)
		}
	}
}

// Ftruncate precedes ftruncate(2).
func (t *Thread) Ftruncate(fd int) OnReturn {
	if d := t.table.slots[fd].description; !t.a.databases.Any() || d != nil && d.isLocker {
		return nil
	}
	return func(result int64) {
		if result == 0 {
			t.truncatedThrough(fd, true)
		}
	}
}

func (t *Thread) truncatedThrough(fd int, byFtruncate bool) {
	st, err := t.table.stat(fd)
	if f := t.a.byInode[inodeOf(&st)]; err == nil && f != nil {
		t.truncated(f, byFtruncate)
	}
}

func (t *Thread) truncated(f *file, byFtruncate bool) {
	if victim, found := t.a.databases.Truncated(f.node, f.path, t.process.pid, byFtruncate); found {
		finding := findings.Finding{Kind: findings.Overwritten, Path: f.path, PID: t.process.pid, HolderPID: victim, Count: 1}
		t.publish(finding, t.tracesIf(capture.Certain, path.Base(f.path)))
	}
}
