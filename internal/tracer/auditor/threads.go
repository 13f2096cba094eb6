package auditor

import (
	"fmt"
	"weak"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/tracer/ptrace"
	"github.com/rlfs/rlfs/internal/tracer/stack"
	"github.com/rlfs/rlfs/internal/tracer/stack/capture"
	"golang.org/x/sys/unix"
)

// A Thread is a traced one. Its methods report what it does, and are called through Auditor.Do while it is stopped.
type Thread struct {
	ID        int
	Registers ptrace.Registers

	a       *Auditor
	process *process
	table   *descriptorTable
	// taking is that of a stack which another process takes, or nil.
	taking *stack.Trace
}

// OnReturn takes a call's result, or minus its errno.
type OnReturn func(result int64)

type process struct {
	pid     int
	threads int
	program *capture.Program
	// started is where it was started, if its parent had a database open.
	started *stack.Trace
	// owner is set if /proc shows it only to its own user; see proc.go.
	owner *credentials
	// usesRing says that it may close descriptors through io_uring, which no filter sees.
	usesRing bool
	// hasNamedCopies says that a finding has listed its copies of SQLite.
	hasNamedCopies bool
}

// Adopt returns the thread of a process of which nothing is known.
func (a *Auditor) Adopt(id int) *Thread {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.newThread(id, a.newProcess(id), a.newTable())
}

func (a *Auditor) newProcess(pid int) *process {
	a.processes++
	return &process{pid: pid, program: a.stacks.NewProgram(pid)}
}

func (a *Auditor) newThread(id int, p *process, descriptors *descriptorTable) *Thread {
	t := &Thread{ID: id, a: a, process: p, table: descriptors}
	p.threads++
	descriptors.threads = append(descriptors.threads, t)
	return t
}

// Memory returns that of its process.
func (t *Thread) Memory() ptrace.Memory { return ptrace.Memory(t.ID) }

// MayGoOn reports false while its stack is being taken. It needs no Auditor.Do.
func (t *Thread) MayGoOn() bool { return t.taking == nil || t.taking.IsTaken() }

// Fork returns a new thread or process, which a call with the flags of clone(2) has made.
func (t *Thread) Fork(id int, flags uint64) *Thread {
	p := t.process
	if flags&unix.CLONE_THREAD == 0 {
		p = t.a.newProcess(id)
		p.owner, p.usesRing = t.process.owner, t.process.usesRing
		if len(t.table.held) > 0 {
			p.started = t.traceIf(capture.Guessed, "")
		}
	}
	if flags&unix.CLONE_FILES != 0 {
		return t.a.newThread(id, p, t.table)
	}
	descriptors := t.table.clone(t.a)
	descriptors.parent = weak.Make(t.table)
	for fd, s := range descriptors.slots {
		// After a double fork, the first is the one to mend.
		if s.forked == nil {
			s.forked = &fork{t.process.pid, p.started}
		}
		descriptors.slots[fd] = s
	}
	return t.a.newThread(id, p, descriptors)
}

// Exec follows a successful one, after which the thread has its process's id.
func (t *Thread) Exec(id int) {
	t.ID = id
	t.process.owner, t.process.usesRing = nil, false
	t.process.program = t.a.stacks.NewProgram(id)
	if len(t.table.threads) > 1 {
		t.UnshareDescriptors()
	}
	for fd, s := range t.table.slots {
		if t.table.isClosed(fd) {
			t.forget(fd)
		} else if s.forked != nil {
			s.forked = nil // the new program has no connection of the old one
			t.table.slots[fd] = s
		}
	}
	for f := range t.table.held {
		t.noticeUnseenClose(f)
	}

	switch err := t.Registers.Read(id); err {
	case nil:
		t.warnOfSetuid()
		t.process.look(func() { t.a.stacks.Prepare(t.process.program, t.stackThread("")) })
	case ptrace.ErrForeign:
		t.a.noteUnwatched(proc.Command(id) + ", since " + err.Error())
	}
}

// warnOfSetuid follows an exec, which has not raised under no_new_privs or an ordinary user's tracer.
func (t *Thread) warnOfSetuid() {
	st, err := t.process.stat(fmt.Sprintf("/proc/%d/exe", t.ID))
	if err != nil || st.Mode&unix.S_ISUID == 0 {
		return
	}
	if ids, found := proc.UIDsOf(t.ID); found && ids.Effective != st.Uid {
		t.a.notice(proc.Command(t.ID) + " is setuid, and does not raise while it is traced: run the audit as root")
	}
}

// TryToTrace precedes a thread's attempt to trace another, which has a tracer already.
func (t *Thread) TryToTrace() {
	t.a.notice(proc.Command(t.process.pid) + " cannot debug a process that is traced. For LeakSanitizer, set ASAN_OPTIONS=detect_leaks=0")
}

// UseRing precedes a set-up of io_uring.
func (t *Thread) UseRing() { t.process.usesRing = true }

// UnshareDescriptors gives a thread a table of its own. Classic locks stay with the old one (fs/locks.c).
func (t *Thread) UnshareDescriptors() {
	if len(t.table.threads) == 1 {
		return
	}
	own := t.table.clone(t.a)
	own.threads = []*Thread{t}
	t.table.remove(t)
	t.table = own
}

// Exit precedes the end of a thread, and of its descriptors if it is their last.
func (t *Thread) Exit() {
	if t.process.threads--; t.process.threads == 0 {
		t.a.processes--
	}
	if len(t.table.threads) == 1 {
		for f := range t.table.held {
			t.confirmByChange(f, true)
		}
		for fd := range t.table.slots {
			t.forget(fd)
		}
	}
	t.table.remove(t)
}
