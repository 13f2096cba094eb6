package auditor

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// maxTakersForChange bounds the takers of a process whose writes are counted. The kernel sums those over its
// threads, and a process with many takers may have as many threads.
const maxTakersForChange = 16

// Closing implements locks.FileObserver. Any descriptor of a file counts, not only one that has locked.
func (f *fileAudit) Closing(in locks.Close) {
	// A taker that has closed its own description may have left its locks to a child.
	takers := slices.DeleteFunc(f.file.ClassicTakers(in.LockOwner), func(t locks.Taker) bool { return t.HasClosed() && t.Handle() != in.Handle })
	closed := f.config.Files.Handles.Get(in.Handle)
	if len(takers) == 0 || closed == nil || f.databases.IsOpenTwice(f.file.Node(), processOf(takers[0])) {
		return
	}

	var event *audit.Close
	isExiting := false
	for _, t := range takers {
		lock := t.FirstLock()
		isOwn := t.Handle() == in.Handle
		if lock == nil {
			if isOwn {
				f.closes.Ended(t) // the table may only have been busy
			}
			continue
		}
		if event == nil {
			// The usual close is the only one of the description that has the lock, and needs no look at /proc.
			needsProc := !isOwn || len(takers) > 1 || f.closes.Any() || f.config.Findings.MayAbort()
			event, isExiting = describeClose(in, closed, needsProc)
			if needsProc && len(takers) <= maxTakersForChange {
				event.Version.Writes = unlessInExec(func() int64 { return proc.Writes(t.PID()) })
				event.HasNeighbour = slices.ContainsFunc(f.file.Held(), func(l table.Lock) bool { return l.LockOwner != in.LockOwner })
			}
			f.confirm(audit.ByChange, f.closes.TakeConfirmedByChange(event, isExiting))
		}
		if isExiting {
			return
		}
		event.PID = t.PID()
		event.Lock = table.Request{Range: lock.Range, Type: lock.Type}
		if aborted := f.abortIfAsked(t, event); aborted {
			return
		}
		if isNew := f.closes.Closed(t, t.Handle(), event); isNew {
			f.suspected.Store(f, true)
			f.restartTimer(t)
		}
	}
}

func (f *fileAudit) restartTimer(t locks.Taker) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if old := f.timers[t]; old != nil {
		old.Stop()
	}
	if f.timers == nil {
		f.timers = map[locks.Taker]*time.Timer{}
	}
	f.timers[t] = time.AfterFunc(audit.Patience, func() { f.expire(t) })
}

func describeClose(in locks.Close, closed *handles.Handle, needsProc bool) (event *audit.Close, isExiting bool) {
	event = &audit.Close{Process: in.LockOwner, Handle: in.Handle, Thread: in.Thread, At: proc.Uptime(), Version: versionOf(closed.FD())}
	details := findings.Finding{DescriptorMode: findings.ModeName(closed.Mode())}
	if closed.OpenedAt != 0 {
		details.DescriptorAge = (event.At - closed.OpenedAt).Seconds()
	}
	if needsProc {
		details.ThreadName = proc.Command(in.Thread)
		isExiting = proc.IsExiting(in.Thread)
	}
	event.Details = details
	return event, isExiting
}

// versionOf returns a zero version if the file cannot be examined.
func versionOf(fd int) audit.Version {
	var st unix.Statx_t
	_ = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_SIZE|unix.STATX_MTIME, &st)
	return audit.Version{Size: int64(st.Size), Modified: source.Nanos(st.Mtime)}
}

// abortIfAsked stops a closer at its close, if 'rlfs audit --abort' wants that. It reports whether it has.
func (f *fileAudit) abortIfAsked(t locks.Taker, event *audit.Close) (aborted bool) {
	if !f.config.Findings.MayAbort() {
		return false
	}
	finding := findings.OfClose(&audit.Suspicion{Close: *event, Count: 1}, "", event.At)
	finding.SetPath(f.file.Path())
	if !f.config.Findings.WantsAbort(&finding) {
		return false
	}
	if event.Handle == t.Handle() && !unlessInExec(t.HasDescription) {
		return false
	}
	finding.Aborted = true
	f.publish(finding)
	return unix.Tgkill(t.PID(), finding.Thread, unix.SIGABRT) == nil
}

// unlessInExec asks /proc of a process that waits in its close. If that is part of an exec, /proc may wait
// until the close has been answered, and the result is then zero.
func unlessInExec[T any](ask func() T) (result T) {
	answer := make(chan T, 1)
	go func() { answer <- ask() }()
	select {
	case result = <-answer:
	case <-time.After(250 * time.Millisecond):
	}
	return result
}

func (f *fileAudit) expire(t locks.Taker) {
	if s, found := f.closes.SuspicionOf(t); found {
		hasDescription := !s.IsOfDuplicate() || t.HasDescription()
		f.confirm(audit.ByTime, f.closes.TakeExpired(t, proc.Uptime(), hasDescription))
	}
	// A suspicion that comes in between is stored after this, or is seen here.
	f.suspected.Delete(f)
	if f.closes.Any() {
		f.suspected.Store(f, true)
	}
}

func (f *fileAudit) confirmByCall(call locks.Call) {
	t := call.Taker
	if f.closes.Any() {
		f.confirm(audit.ByCall, f.closes.TakeConfirmedByCall(t.LockOwner(), t.PID(), t.Handle()))
	}
	if !dblocks.IndexBytes.Covers(call.Range) {
		return
	}
	for key := range f.suspected.Range {
		database := key.(*fileAudit)
		if database.closes.Any() && database.file.Path()+dblocks.IndexSuffix == f.file.Path() {
			database.confirm(audit.ByCall, database.closes.TakeConfirmedByIndexCall(t.LockOwner(), t.PID(), locks.Taker.HasDescription))
		}
	}
}

// NeedsBlocker implements locks.FileObserver.
func (f *fileAudit) NeedsBlocker() bool { return f.closes.Any() }

// HeldUp implements locks.FileObserver.
func (f *fileAudit) HeldUp(call locks.Call, blocker locks.Taker) {
	if s, found := f.closes.SuspicionOf(blocker); found && !call.Taker.IsFlock() {
		f.confirm(audit.ByRefusal, f.closes.TakeConfirmedByContention(blocker, proc.HasMovedOn(s.Thread)))
	}
}

func (f *fileAudit) confirm(evidence audit.Evidence, suspicions []audit.Suspicion) {
	for i := range suspicions {
		f.publish(findings.OfClose(&suspicions[i], evidence, proc.Uptime()))
	}
}
