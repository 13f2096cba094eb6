package tracer

import (
	"runtime"
	"time"

	"github.com/rlfs/rlfs/internal/tracer/auditor"
	"github.com/rlfs/rlfs/internal/tracer/ptrace"
	"golang.org/x/sys/unix"
)

// A loop answers the stops of all traced threads.
type loop struct {
	watcher *auditor.Auditor
	threads map[int]*thread
	// held has the threads that stay stopped for a while, by id.
	held map[int]hold
}

type thread struct {
	// Thread is nil once the thread has begun to exit.
	*auditor.Thread
	// onReturn is set while it is in a call whose result matters.
	onReturn auditor.OnReturn
}

// A stop is one result of wait.
type stop struct {
	id     int
	status unix.WaitStatus
}

// A hold is that of a thread whose stack is being taken, or which has stopped before the event that
// says whose child it is.
type hold struct {
	isOver  func() bool
	release func()
}

const (
	// pollTime is how long the next stop is looked for before a sleep. Calls come in runs, and a wake-up is most of a stop's cost.
	pollTime = 50 * time.Microsecond
	// holdPoll is how often held threads are looked at.
	holdPoll = 100 * time.Microsecond
	// parentPatience is how long a child waits for its parent's event, which never comes if that has been killed.
	parentPatience = time.Second
)

var mayPoll = runtime.NumCPU() > 1

func newLoop(watcher *auditor.Auditor, pid int) *loop {
	return &loop{watcher: watcher, threads: map[int]*thread{pid: {Thread: watcher.Adopt(pid)}}, held: map[int]hold{}}
}

// run returns when the last thread has gone.
func (l *loop) run() {
	var stops []stop
	for isLast := false; !isLast; {
		stops, isLast = l.wait(stops[:0])
		for _, s := range stops {
			l.handle(s)
		}
		for id, h := range l.held {
			if h.isOver() {
				delete(l.held, id)
				h.release()
			}
		}
	}
}

// wait returns all the stops that there are. wait4 prefers the newest thread, which could starve the others.
func (l *loop) wait(stops []stop) (_ []stop, isLast bool) {
	began := time.Now()
	for {
		isPolling := mayPoll && time.Since(began) < pollTime
		flags := unix.WALL
		if isPolling || len(stops) > 0 || len(l.held) > 0 {
			flags |= unix.WNOHANG
		}
		var status unix.WaitStatus
		id, err := unix.Wait4(-1, &status, flags, nil)
		switch {
		case err == unix.EINTR:
		case err != nil:
			return stops, true
		case id != 0:
			if stops = append(stops, stop{id, status}); len(l.threads) == 1 {
				return stops, false
			}
		case len(stops) > 0:
			return stops, false
		case isPolling:
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		case len(l.held) > 0:
			_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(holdPoll))), nil) // a signal only shortens it
			return stops, false
		}
	}
}

func (l *loop) handle(s stop) {
	delete(l.held, s.id) // only a kill brings news of a held thread
	t := l.threads[s.id]
	switch {
	case !s.status.Stopped():
		l.end(t)
		delete(l.threads, s.id)
	case t == nil:
		l.holdChild(s)
	default:
		l.handleStop(t, s)
	}
}

func (l *loop) end(t *thread) {
	if t != nil && t.Thread != nil {
		l.watcher.Do(func() { t.Exit() })
		t.Thread = nil
	}
}

func (l *loop) holdChild(s stop) {
	deadline := time.Now().Add(parentPatience)
	l.held[s.id] = hold{
		isOver: func() bool { return l.threads[s.id] != nil || time.Now().After(deadline) },
		release: func() {
			if l.threads[s.id] == nil {
				l.threads[s.id] = &thread{Thread: l.watcher.Adopt(s.id)}
			}
			l.handle(s)
		},
	}
}

func (l *loop) handleStop(t *thread, s stop) {
	signal, event := s.status.StopSignal(), int(s.status>>16)
	switch {
	case event == unix.PTRACE_EVENT_SECCOMP:
		l.withRegisters(t, func() { t.onReturn = enter(t.Thread) })
	case signal == ptrace.AtReturn:
		onReturn := t.onReturn
		t.onReturn = nil
		l.withRegisters(t, func() { onReturn(t.Registers.Result()) })
	case event == unix.PTRACE_EVENT_STOP && signal != unix.SIGTRAP:
		// It has been stopped by job control, and stays so until SIGCONT.
		ptrace.Resume(s.id, unix.PTRACE_LISTEN, 0)
		return
	case event == unix.PTRACE_EVENT_CLONE, event == unix.PTRACE_EVENT_FORK, event == unix.PTRACE_EVENT_VFORK:
		l.addChild(t, s.id, event)
	case event == unix.PTRACE_EVENT_EXEC:
		t = l.followExec(s.id)
	case event == unix.PTRACE_EVENT_EXIT:
		l.end(t)
	case event == 0:
		ptrace.Resume(s.id, unix.PTRACE_CONT, signal)
		return
	}
	l.resume(t, s.id)
}

// withRegisters does nothing for a thread that has been killed meanwhile.
func (l *loop) withRegisters(t *thread, do func()) {
	if t.Thread != nil && t.Registers.Read(t.ID) == nil {
		l.watcher.Do(do)
	}
}

func (l *loop) resume(t *thread, id int) {
	how := unix.PTRACE_CONT
	if t.onReturn != nil {
		how = unix.PTRACE_SYSCALL
	}
	if t.Thread != nil && !t.MayGoOn() {
		l.held[id] = hold{isOver: t.MayGoOn, release: func() { ptrace.Resume(id, how, 0) }}
		return
	}
	ptrace.Resume(id, how, 0)
}

func (l *loop) addChild(parent *thread, id, event int) {
	childID, err := ptrace.EventThread(id)
	if err != nil || l.threads[childID] != nil {
		return
	}
	child := &thread{}
	l.withRegisters(parent, func() { child.Thread = parent.Fork(childID, cloneFlags(parent.Thread, event)) })
	if child.Thread == nil {
		child.Thread = l.watcher.Adopt(childID)
	}
	l.threads[childID] = child
}

// followExec returns the thread that has made an exec. That now has its process's id, whichever it had before.
func (l *loop) followExec(id int) *thread {
	if former, err := ptrace.EventThread(id); err == nil && former != id && l.threads[former] != nil {
		l.end(l.threads[id])
		l.threads[id] = l.threads[former]
		delete(l.threads, former)
	}
	t := l.threads[id]
	t.onReturn = nil
	if t.Thread == nil {
		t.Thread = l.watcher.Adopt(id)
	}
	l.watcher.Do(func() { t.Exec(id) })
	return t
}
