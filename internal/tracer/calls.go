package tracer

import (
	"github.com/rlfs/rlfs/internal/tracer/auditor"
	"github.com/rlfs/rlfs/internal/tracer/ptrace"
	"golang.org/x/sys/unix"
)

// notFiles has the flags of opens whose descriptors have nothing to do with byte-range locks.
const notFiles = unix.O_DIRECTORY | unix.O_PATH

// filter has the calls that enter knows.
var filter = ptrace.Filter{
	unix.SYS_FCNTL: {Arg: 1, IsOneOf: []uint32{
		unix.F_SETLK, unix.F_SETLKW, unix.F_GETLK, unix.F_OFD_SETLK, unix.F_OFD_SETLKW, unix.F_DUPFD, unix.F_DUPFD_CLOEXEC,
	}},
	unix.SYS_FLOCK: {},
	ptrace.Open:    {Arg: 1, HasNoneOf: notFiles}, unix.SYS_OPENAT: {Arg: 2, HasNoneOf: notFiles}, unix.SYS_OPENAT2: {}, ptrace.Creat: {},
	unix.SYS_CLOSE: {}, unix.SYS_CLOSE_RANGE: {}, unix.SYS_DUP: {}, ptrace.Dup2: {}, unix.SYS_DUP3: {},
	ptrace.Unlink: {}, unix.SYS_UNLINKAT: {Arg: 2, HasNoneOf: unix.AT_REMOVEDIR}, ptrace.Rename: {}, ptrace.Renameat: {}, unix.SYS_RENAMEAT2: {},
	unix.SYS_TRUNCATE: {}, unix.SYS_FTRUNCATE: {},
	unix.SYS_UNSHARE:        {HasAny: unix.CLONE_FILES},
	unix.SYS_IO_URING_SETUP: {},
	unix.SYS_PTRACE:         {IsOneOf: []uint32{unix.PTRACE_TRACEME, unix.PTRACE_ATTACH, unix.PTRACE_SEIZE}},
	unix.SYS_CLONE:          {HasAny: unix.CLONE_UNTRACED},
}

// enter reports the call that a thread is about to make. The result is nil if the call's own does not matter.
func enter(t *auditor.Thread) auditor.OnReturn {
	r := &t.Registers
	number := func(position int) int { return int(int32(r.Arg(position))) }
	name := func(dir, position int) auditor.Name { return auditor.Name{Dir: dir, Address: r.Arg(position)} }
	const here = unix.AT_FDCWD

	switch r.Number() {
	case unix.SYS_FCNTL:
		if command := number(1); command == unix.F_DUPFD || command == unix.F_DUPFD_CLOEXEC {
			return t.Dup(number(0))
		}
		return t.Fcntl(number(0), number(1), r.Arg(2))
	case unix.SYS_FLOCK:
		return t.Flock(number(0), number(1))
	case ptrace.Open:
		return t.Open(name(here, 0), number(1))
	case unix.SYS_OPENAT:
		return t.Open(name(number(0), 1), number(2))
	case unix.SYS_OPENAT2:
		if flags := int(t.Memory().Word(r.Arg(2))); flags&notFiles == 0 {
			return t.Open(name(number(0), 1), flags)
		}
	case ptrace.Creat:
		return t.Open(name(here, 0), unix.O_CREAT|unix.O_WRONLY|unix.O_TRUNC)
	case unix.SYS_CLOSE:
		t.Close(number(0))
	case unix.SYS_CLOSE_RANGE:
		t.CloseRange(uint32(r.Arg(0)), uint32(r.Arg(1)), number(2))
	case unix.SYS_DUP:
		return t.Dup(number(0))
	case ptrace.Dup2, unix.SYS_DUP3:
		return t.DupOnto(number(0), number(1))
	case ptrace.Unlink:
		return t.Unlink(name(here, 0))
	case unix.SYS_UNLINKAT:
		return t.Unlink(name(number(0), 1))
	case ptrace.Rename:
		return t.Rename(name(here, 0), name(here, 1))
	case ptrace.Renameat, unix.SYS_RENAMEAT2:
		return t.Rename(name(number(0), 1), name(number(2), 3))
	case unix.SYS_TRUNCATE:
		return t.Truncate(name(here, 0))
	case unix.SYS_FTRUNCATE:
		return t.Ftruncate(number(0))
	case unix.SYS_UNSHARE:
		t.UnshareDescriptors()
	case unix.SYS_IO_URING_SETUP:
		t.UseRing()
	case unix.SYS_PTRACE, unix.SYS_CLONE:
		t.TryToTrace()
	}
	return nil
}

// cloneFlags returns those of the call in which a thread has made a child.
func cloneFlags(t *auditor.Thread, event int) (flags uint64) {
	switch t.Registers.Number() {
	case unix.SYS_CLONE:
		flags = t.Registers.Arg(0)
	case unix.SYS_CLONE3:
		flags = t.Memory().Word(t.Registers.Arg(0))
	}
	if event == unix.PTRACE_EVENT_VFORK {
		flags |= unix.CLONE_VFORK
	}
	return flags
}
