package auditor

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/tracer/stack/capture"
)

// A taker is one descriptor table's use of one description for classic locks.
type taker struct {
	table       *descriptorTable
	description *description
}

// A suspect is one close. It is a finding but for its evidence.
type suspect struct {
	finding findings.Finding
	traces  traces
}

// suspects are the Details of a suspicion. They may be of several lines of code, and so become several findings.
type suspects struct {
	closes []suspect
}

// maxSuspects bounds the closes of one suspicion that keep their stacks.
const maxSuspects = 64

// otherHandle stands for the closed description in an audit.Close. The rules are wary of a close of the locking
// description, which may be its last. Here it is known when it is not.
const otherHandle = 0

// anyPID stands for the closer's in the rules. A table's id is never used again, and processes may share a table.
const anyPID = 0

// Close precedes the close of a descriptor.
func (t *Thread) Close(fd int) {
	if f := t.lockedFileOf(fd); f != nil {
		t.closing(f, fd)
	}
	t.forget(fd)
}

// CloseRange precedes close_range(2).
func (t *Thread) CloseRange(first, last uint32, flags int) {
	if flags&unix.CLOSE_RANGE_UNSHARE != 0 {
		t.UnshareDescriptors()
	}
	if flags&unix.CLOSE_RANGE_CLOEXEC != 0 {
		return
	}
	fds := slices.Sorted(maps.Keys(t.table.slots))
	if len(t.table.held) > 0 {
		fds = t.table.all()
	}
	for _, fd := range fds {
		if first <= uint32(fd) && uint32(fd) <= last {
			t.Close(fd)
		}
	}
}

// lockedFileOf returns a descriptor's file if the thread's table has classic locks on that, and otherwise nil.
func (t *Thread) lockedFileOf(fd int) *file {
	if len(t.table.held) == 0 {
		return nil
	}
	var f *file
	if d := t.table.slots[fd].description; d != nil && d.file != nil && !t.process.usesRing {
		f = d.file
	} else if st, err := t.table.stat(fd); err == nil {
		f = t.a.byInode[inodeOf(&st)]
	}
	if t.table.held[f] == nil {
		return nil
	}
	return f
}

// closing judges a close that drops a table's classic locks on a file.
func (t *Thread) closing(f *file, fd int) {
	t.confirmByChange(f, false)
	closed := t.table.slots[fd].description
	dropped := t.table.held[f].lowest()
	if closed != nil && len(closed.fds[t.table]) == 1 {
		dropped = dropped.without(closed) // those are meant to end
	}
	if len(dropped) == 0 || t.a.databases.IsOpenTwice(f.node, audit.Process{ID: t.table.id}) {
		return
	}
	flags, err := strconv.ParseInt(proc.Field(t.table.info(fd), "flags"), 8, 64)
	if err != nil || flags&unix.O_PATH != 0 {
		return
	}
	s := suspect{finding: findings.Finding{DescriptorMode: findings.ModeName(int(flags))}, traces: t.tracesIf(capture.Suspected, "")}
	if closed != nil && closed.openedAt != 0 && !closed.isLocker {
		s.finding.DescriptorAge = (proc.Uptime() - closed.openedAt).Seconds()
		s.traces.opened = closed.opened
	}
	t.suspect(f, dropped, s)
}

// noticeUnseenClose asks the kernel whether an exec or io_uring has dropped a table's locks on a file.
func (t *Thread) noticeUnseenClose(f *file) {
	dropped := t.table.held[f].lowest()
	if len(dropped) == 0 || f.closes.Any() || t.table.mayHaveClassicLock(f) {
		return
	}
	t.suspect(f, dropped, suspect{traces: traces{missing: "the descriptor was closed by an exec or through io_uring"}})
}

// suspect records a close that drops some locks, or with --abort reports it at once.
func (t *Thread) suspect(f *file, dropped spans, s suspect) {
	t.describe(&s.finding)
	s.finding.PID = t.process.pid
	event := t.closeEvent(f, dropped[0].description.fds[t.table][0])
	event.Lock = table.Request{Range: dropped[0].Range, Type: dropped[0].typ}
	if t.a.options.Abort && t.abort(f, event, s) {
		return
	}
	var shared *suspects
	for _, lock := range dropped {
		who := taker{t.table, lock.description}
		if earlier, found := f.closes.SuspicionOf(who); found && shared == nil {
			shared = earlier.Details.(*suspects)
		}
	}
	shared = cmp.Or(shared, &suspects{})
	shared.add(s)
	event.Details = shared
	for _, lock := range dropped {
		who := taker{t.table, lock.description}
		if isNew := f.closes.Closed(who, lock.description.id, event); isNew {
			t.a.expireLater(f, who)
		}
	}
}

// add counts a close with the last one if there is no room for it.
func (s *suspects) add(next suspect) {
	if len(s.closes) == maxSuspects {
		s.closes[maxSuspects-1].finding.Count++
		return
	}
	next.finding.Count = 1
	s.closes = append(s.closes, next)
}

// expireLater has a suspicion judged after audit.Patience. A taker has one timer, however many suspicions follow each other.
func (a *Auditor) expireLater(f *file, who taker) {
	if timer := who.description.timers[who.table]; timer != nil {
		timer.Reset(audit.Patience)
		return
	}
	if who.description.timers == nil {
		who.description.timers = map[*descriptorTable]*time.Timer{}
	}
	who.description.timers[who.table] = a.afterPatience(func() {
		a.confirm(f, audit.ByTime, f.closes.TakeExpired(who, proc.Uptime(), true))
	})
}

// abort reports whether it has stopped the thread, which gets the signal as its close returns.
func (t *Thread) abort(f *file, event *audit.Close, s suspect) (aborted bool) {
	s.finding.Count = 1
	finding := s.findingOf(f, audit.Suspicion{Close: *event}, "")
	if t.MayGoOn() {
		s.traces.resolve(&finding)
	}
	if findings.Accept(t.a.options.Accept, &finding) {
		return false
	}
	finding.Aborted = unix.Tgkill(t.process.pid, t.ID, unix.SIGABRT) == nil
	t.a.publish(finding, s.traces)
	return true
}

// closeEvent describes a close of a file, of which fd is any descriptor.
func (t *Thread) closeEvent(f *file, fd int) *audit.Close {
	event := &audit.Close{Process: t.table.id, Handle: otherHandle, At: proc.Uptime(), PID: anyPID, Thread: t.ID, HasNeighbour: len(f.holders) > 1}
	if st, err := t.table.stat(fd); err == nil {
		event.Version = audit.Version{Size: int64(st.Size), Modified: st.Mtime.Sec*1e9 + int64(st.Mtime.Nsec)}
		t.process.look(func() { event.Version.Writes = proc.Writes(t.ID) })
	}
	return event
}

// confirmByChange precedes each close of a locked file, and an exit.
func (t *Thread) confirmByChange(f *file, isExiting bool) {
	if f.closes.Any() {
		event := t.closeEvent(f, t.table.held[f][0].description.fds[t.table][0])
		t.a.confirm(f, audit.ByChange, f.closes.TakeConfirmedByChange(event, isExiting))
	}
}

// confirmByCall precedes each classic lock call.
func (t *Thread) confirmByCall(d *description) {
	a, f := t.a, d.file
	if t.process.usesRing && t.table.held[f] != nil {
		t.noticeUnseenClose(f)
	}
	a.confirm(f, audit.ByCall, f.closes.TakeConfirmedByCall(t.table.id, anyPID, d.id))
	database, isIndex := strings.CutSuffix(f.path, dblocks.IndexSuffix)
	if !isIndex {
		return
	}
	for other := range a.byName[path.Base(database)] {
		if other.path != database || !other.holders[t.table] {
			continue
		}
		if t.process.usesRing {
			t.noticeUnseenClose(other)
		}
		a.confirm(other, audit.ByCall, other.closes.TakeConfirmedByIndexCall(t.table.id, anyPID, nil))
	}
}

// confirmByContention precedes a request that a dropped lock would have held up.
func (t *Thread) confirmByContention(f *file, request table.Request) {
	if !f.closes.Any() {
		return
	}
	for holder := range f.holders {
		who := taker{holder, holder.held[f].blocker(request)}
		if s, found := f.closes.SuspicionOf(who); found && holder != t.table {
			t.a.confirm(f, audit.ByRefusal, f.closes.TakeConfirmedByContention(who, proc.HasMovedOn(s.Thread)))
		}
	}
}

func (a *Auditor) confirm(f *file, evidence audit.Evidence, suspicions []audit.Suspicion) {
	for _, suspicion := range suspicions {
		all := suspicion.Details.(*suspects)
		for _, s := range all.closes {
			a.publish(s.findingOf(f, suspicion, evidence), s.traces)
		}
		all.closes = nil // other takers may share them
	}
}

// findingOf returns the finding of one close of a suspicion.
func (s *suspect) findingOf(f *file, suspicion audit.Suspicion, evidence audit.Evidence) findings.Finding {
	suspicion.Details, suspicion.Count = s.finding, s.finding.Count
	suspicion.PID, suspicion.Thread = s.finding.PID, s.finding.Thread
	finding := findings.OfClose(&suspicion, evidence, proc.Uptime())
	finding.SetPath(f.path)
	return finding
}
