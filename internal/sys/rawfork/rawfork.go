// Package rawfork forks without an exec. The child has one thread and no Go
// runtime, so it may run only functions marked nosplit and norace that make
// system calls on memory prepared beforehand, and it must end with [Exit].
package rawfork

import (
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// Fork runs child in a new process, with all signals blocked. flags are those of clone(2).
func Fork[T any](flags uintptr, child func(*T), plan *T) (pid int, err error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, old unix.Sigset_t
	all.Val[0] = ^all.Val[0]
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, &all, &old)
	pid = fork(flags, child, plan)
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, &old, nil)
	if pid < 0 {
		return 0, unix.Errno(-pid)
	}
	return pid, nil
}

//go:nosplit
//go:norace
//go:noinline
func fork[T any](flags uintptr, child func(*T), plan *T) int {
	pid := Clone(flags)
	if pid == 0 {
		child(plan)
		Exit(0)
	}
	return pid
}

// Clone is fork(2) for such a child.
//
//go:nosplit
//go:norace
func Clone(flags uintptr) int { return Call(unix.SYS_CLONE, flags|uintptr(unix.SIGCHLD), 0, 0, 0, 0) }

// Call makes a system call, and returns its result or minus its errno.
//
//go:nosplit
//go:norace
func Call(number, a, b, c, d, e uintptr) int {
	result, _, errno := syscall.RawSyscall6(number, a, b, c, d, e, 0)
	if errno != 0 {
		return -int(errno)
	}
	return int(result)
}

// Exit ends the child.
//
//go:nosplit
//go:norace
func Exit(status uintptr) {
	for {
		Call(unix.SYS_EXIT_GROUP, status, 0, 0, 0, 0)
	}
}

// Here stands for the working directory in the *at calls.
const Here = ^uintptr(-unix.AT_FDCWD - 1)
