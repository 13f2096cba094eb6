package proc

import (
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A Syscall is the system call in which a thread sleeps.
type Syscall struct {
	Number int
	Args   [6]uint64
	// These are the thread's stack pointer and program counter.
	sp, pc uint64
}

// CurrentSyscall returns the call of a thread that may be about to sleep, or may run on. Only a process that
// may trace it can tell.
func CurrentSyscall(thread int) (call Syscall, known bool) {
	return readSyscall(thread, 5*time.Millisecond)
}

// RequestingSyscall is CurrentSyscall for a thread that has sent a request and cannot go on without the answer.
// It is sure to sleep, but may have lost its processor just before.
func RequestingSyscall(thread int) (call Syscall, known bool) {
	return readSyscall(thread, 5*time.Second)
}

// readSyscall waits for a thread to sleep, since the kernel says only "running" until then (proc_pid_syscall in fs/proc/base.c).
func readSyscall(thread int, patience time.Duration) (call Syscall, known bool) {
	if !IsOwnNamespace() {
		return call, false
	}
	start := time.Now()
	for {
		isLastTry := time.Since(start) > patience
		text := string(Read(thread, "syscall"))
		if text != "running\n" || isLastTry {
			return parseSyscall(text)
		}
		_, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		if waited := time.Since(start); waited > 100*time.Microsecond {
			time.Sleep(waited / 10)
		}
	}
}

func parseSyscall(text string) (call Syscall, known bool) {
	fields := strings.Fields(text)
	if len(fields) != 9 { // the number, six arguments, the stack pointer and the program counter
		return call, false
	}
	call.Number, _ = strconv.Atoi(fields[0])
	for i := range call.Args {
		call.Args[i], _ = strconv.ParseUint(fields[1+i], 0, 64)
	}
	call.sp, _ = strconv.ParseUint(fields[7], 0, 64)
	call.pc, _ = strconv.ParseUint(fields[8], 0, 64)
	return call, call.Number >= 0
}
