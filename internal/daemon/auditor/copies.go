package auditor

import (
	"path"
	"slices"
	"strings"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// BeginsShared implements locks.FileObserver. If another description of the process has a lock in the
// lock page, that is another copy's.
func (f *fileAudit) BeginsShared(call locks.Call, page dblocks.LockPage) {
	isOtherCopy := func(t locks.Taker) bool {
		// One copy can have ordinary connections beside a unix-excl one.
		if t == call.Taker || t.MayBeExclusiveVFS() {
			return false
		}
		lock := t.FirstLock()
		return lock != nil && page.All().Covers(lock.Range)
	}
	if !slices.ContainsFunc(f.file.ClassicTakers(call.Taker.LockOwner()), isOtherCopy) {
		return
	}
	finding := findingOf(findings.SQLiteCopies, call)
	if isFirst := f.markNamed(call.Taker); isFirst { // only the first of repeats is shown
		finding.Libraries = sqliteLibraries(finding.PID)
	}
	f.publish(finding)
}

func (f *fileAudit) markNamed(t locks.Taker) (isFirst bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	isFirst = !f.named[t]
	if f.named == nil {
		f.named = map[locks.Taker]bool{}
	}
	f.named[t] = true
	return isFirst
}

// sqliteLibraries returns the code that a process has mapped from files with sqlite in their names.
func sqliteLibraries(pid int) (paths []string) {
	for line := range strings.Lines(string(proc.Read(pid, "maps"))) {
		before, rest, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " /")
		name := "/" + rest
		if strings.Contains(before, " r-x") && strings.Contains(strings.ToLower(path.Base(name)), "sqlite") && !slices.Contains(paths, name) {
			paths = append(paths, name)
		}
	}
	return paths
}
