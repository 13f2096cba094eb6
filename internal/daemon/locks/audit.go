package locks

import (
	"cmp"
	"context"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/audit"
	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// This file tells package audit what happens, and passes its findings on.

// auditClose precedes the effects of a close. Any descriptor of a file counts, not only one that has locked.
func (m *Manager) auditClose(in *fuse.FlushIn) {
	f := m.findFile(in.NodeId)
	if f == nil {
		return
	}
	f.mu.Lock()
	takers := slices.Clone(f.byLockOwner[in.LockOwner])
	// A taker that has closed its own description may have left its locks to a child.
	takers = slices.DeleteFunc(takers, func(t *taker) bool { return t.state != active && t.description.handle.ID != in.Fh })
	f.mu.Unlock()
	closed := m.config.Files.Handles.Get(in.Fh)
	if len(takers) == 0 || closed == nil {
		return
	}

	var event *audit.Close
	isExiting := false
	for _, t := range takers {
		lock := t.firstLock()
		isOwn := t.description.handle == closed
		if lock == nil {
			if isOwn {
				f.closes.Ended(t) // the table may only have been busy
			}
			continue
		}
		if event == nil {
			// The usual close is the only one of the description that has the lock, and needs no look at /proc.
			event, isExiting = m.describeClose(in, closed, !isOwn || len(takers) > 1 || f.closes.Any() || m.config.Findings.MayAbort())
			m.confirm(f, audit.ByChange, f.closes.Changed(event, isExiting))
		}
		if isExiting {
			return
		}
		event.Details.PID = t.pid
		event.Details.SetLock(lock.Range, lock.Type)
		if m.abortIfAsked(t, event) {
			return
		}
		if isNew := f.closes.Closed(t, t.description.handle.ID, event); isNew {
			t.restartAuditTimer(func() { m.auditExpiry(t) })
		}
	}
}

// firstLock returns the lowest of a taker's locks, or nil. It does not wait for a busy table.
func (t *taker) firstLock() *table.Lock {
	lock, _ := t.owner.FirstHeld() // without a lock there is no finding
	return lock
}

func (t *taker) restartAuditTimer(expire func()) {
	if old := t.auditTimer.Swap(time.AfterFunc(audit.Patience, expire)); old != nil {
		old.Stop()
	}
}

// endAudit follows the end of a taker.
func (t *taker) endAudit() {
	t.description.file.closes.Ended(t)
	if timer := t.auditTimer.Load(); timer != nil {
		timer.Stop()
	}
}

var modeNames = map[int]string{unix.O_RDONLY: "read-only", unix.O_WRONLY: "write-only", unix.O_RDWR: "read-write"}

func (m *Manager) describeClose(in *fuse.FlushIn, closed *handles.Handle, inFull bool) (event *audit.Close, isExiting bool) {
	event = &audit.Close{Process: in.LockOwner, Handle: in.Fh, At: proc.Uptime()}
	var st unix.Statx_t
	if err := unix.Statx(closed.FD(), "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_SIZE|unix.STATX_MTIME, &st); err == nil {
		event.Version = audit.Version{Size: int64(st.Size), Modified: source.Nanos(st.Mtime)}
	}
	details := &event.Details
	details.Thread = int(in.Pid)
	details.DescriptorMode = modeNames[closed.Mode()]
	if closed.OpenedAt != 0 {
		details.DescriptorAge = (event.At - closed.OpenedAt).Seconds()
	}
	if !inFull {
		return event, false
	}
	details.ThreadName = proc.Command(details.Thread)
	return event, proc.IsExiting(details.Thread)
}

// abortIfAsked stops a closer at its close, if 'rlfs audit --abort' wants that. It reports whether it has.
func (m *Manager) abortIfAsked(t *taker, event *audit.Close) (aborted bool) {
	if !m.config.Findings.MayAbort() {
		return false
	}
	f := t.description.file
	finding := event.Details
	finding.Kind = audit.StrayClose
	finding.Count = 1
	finding.Path = m.pathOf(f)
	if !m.config.Findings.WantsAbort(&finding) {
		return false
	}
	if event.Handle == t.description.handle.ID && !m.closerHasDuplicate(t) {
		return false
	}
	m.publish(f, finding)
	return unix.Tgkill(t.pid, finding.Thread, unix.SIGABRT) == nil
}

// hasDescription reports whether a taker's process still has a descriptor of its description.
func (m *Manager) hasDescription(t *taker) bool {
	lock := t.firstLock()
	return lock != nil && m.searchFor(t.description, lock).HeldBy(t.pid)
}

// closerHasDuplicate is hasDescription for a process that waits in its close. If that is part of an
// exec, a look at its descriptors may wait until the close has been answered.
func (m *Manager) closerHasDuplicate(t *taker) bool {
	answer := make(chan bool, 1)
	go func() { answer <- m.hasDescription(t) }()
	select {
	case has := <-answer:
		return has
	case <-time.After(250 * time.Millisecond):
		return false
	}
}

func (m *Manager) auditExpiry(t *taker) {
	f := t.description.file
	if s, found := f.closes.SuspicionOf(t); found {
		hasDescription := !s.IsOfDuplicate() || m.hasDescription(t)
		m.confirm(f, audit.ByTime, f.closes.Expired(t, proc.Uptime(), hasDescription))
	}
}

// auditCall precedes a lock request or a query.
func (r *request) auditCall() {
	if r.file.closes.Any() && !r.taker.isFlock() {
		r.m.confirm(r.file, audit.ByCall, r.file.closes.Called(r.taker.lockOwner, r.taker.pid, r.handle.ID))
	}
}

// auditContention follows a refusal, or precedes a wait.
func (r *request) auditContention(ctx context.Context, typ table.Type) {
	if !r.file.closes.Any() || r.taker.isFlock() {
		return
	}
	blocker, _ := r.taker.owner.QueryWith(ctx, table.Request{Range: r.at, Type: typ}, table.LockOptions{Scope: r.scope})
	if blocker == nil || blocker.Mount != r.m.config.Mount.Dev {
		return
	}
	holder, _ := r.m.takerOfLock(blocker)
	if s, found := r.file.closes.SuspicionOf(holder); found {
		r.m.confirm(r.file, audit.ByRefusal, r.file.closes.Contended(holder, hasMovedOn(s.Details.Thread)))
	}
}

// hasMovedOn reports whether a thread that has closed a descriptor sleeps in another call by now, or has ended.
func hasMovedOn(thread int) bool {
	stat, err := proc.ReadStat(thread)
	if err != nil {
		return thread != 0
	}
	number, _, known := proc.CurrentSyscall(thread)
	isClosing := number == unix.SYS_CLOSE || number == unix.SYS_CLOSE_RANGE || number == unix.SYS_EXECVE
	return stat.State == 'S' && known && !isClosing && !proc.IsExiting(thread)
}

func (m *Manager) confirm(f *file, evidence audit.Evidence, suspicions []audit.Suspicion) {
	for i := range suspicions {
		m.publish(f, suspicions[i].Confirmed(evidence, proc.Uptime()))
	}
}

// publish completes a finding, and logs it once for a program and a file.
func (m *Manager) publish(f *file, finding audit.Finding) {
	finding.SetPath(m.pathOf(f))
	finding.Command = proc.Command(finding.PID)
	finding.ThreadName = cmp.Or(finding.ThreadName, proc.Command(finding.Thread))
	m.config.Findings.Publish(finding)

	isNew := m.loggedOnce.add(logKey{string(finding.Kind), finding.Command, proc.Inode{Dev: f.location.Dev, Ino: f.location.Ino}})
	if isNew {
		what, why := finding.Story()
		m.config.Log.Warn("a program has a fault in its locking", "kind", finding.Kind, "path", finding.Path, "what", what+" "+why)
	}
}

// newFinding returns one for the process that makes a request, and for the lock that it asks for.
func (r *request) newFinding(kind audit.Kind, typ table.Type) audit.Finding {
	finding := audit.Finding{Kind: kind, PID: r.taker.pid, Thread: r.thread, Count: 1}
	finding.SetLock(r.at, typ)
	return finding
}

// auditCopies precedes the request by which a copy of SQLite that has no lock begins to take SHARED. If another
// description of the process has a lock in the lock page, that is another copy's.
func (r *request) auditCopies(page dblocks.LockPage) {
	r.file.mu.Lock()
	others := slices.Clone(r.file.byLockOwner[r.taker.lockOwner])
	r.file.mu.Unlock()
	isOtherCopy := func(t *taker) bool {
		// One copy can have ordinary connections beside a unix-excl one.
		if t == r.taker || t.exclusiveVFS.Load() != nil {
			return false
		}
		lock := t.firstLock()
		return lock != nil && page.All().Covers(lock.Range)
	}
	if !slices.ContainsFunc(others, isOtherCopy) {
		return
	}
	finding := r.newFinding(audit.SQLiteCopies, table.Read)
	if hasNamed := r.taker.hasNamedLibraries.Swap(true); !hasNamed { // only the first of repeats is shown
		finding.Libraries = sqliteLibraries(r.taker.pid)
	}
	r.m.publish(r.file, finding)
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
