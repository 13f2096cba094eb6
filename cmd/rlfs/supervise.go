package main

import (
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"slices"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/tracer"
	"github.com/rlfs/rlfs/rllock"
)

// The kernel offers a process's signals to its main thread first, and relayKeys must be there to take them.
// Only the main thread can become a protected command, too, and a tracer needs one thread throughout.
func init() {
	if len(os.Args) > 1 && slices.Contains([]string{"run", "audit", "protect", auditedFlag, tracer.Flag}, os.Args[1]) {
		runtime.LockOSThread()
	}
}

// signalsToPass leaves out those that are ignored: under nohup, the command is to ignore them too.
func signalsToPass(inherited []unix.Signal) <-chan os.Signal {
	signals := make(chan os.Signal, 8)
	for _, s := range []unix.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM} {
		if !slices.Contains(inherited, s) {
			signal.Notify(signals, s)
		}
	}
	return signals
}

func cannotRun(err error) error {
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, os.ErrNotExist) {
		return exitError{exitNotFound, err}
	}
	return exitError{exitCannotRun, pointToFlock(err)}
}

// startCommand starts the command. Unless file is nil, its lock lasts for as long as any process has the descriptors that the command gets.
func startCommand(words []string, file *rllock.File) (*exec.Cmd, error) {
	child := exec.Command(words[0], words[1:]...)
	child.Stdin = os.Stdin
	child.Stdout = os.Stdout
	child.Stderr = os.Stderr
	if file == nil {
		return child, child.Start()
	}
	return child, rllock.ForkKeepAlive(child, file)
}

// supervise runs the command, and returns its status. file is as for startCommand.
func supervise(words []string, file *rllock.File, signals <-chan os.Signal) error {
	child, err := startCommand(words, file)
	if errors.Is(err, unix.ENOEXEC) { // a script without #! is the shell's, as for execvp(3)
		child, err = startCommand(append([]string{"/bin/sh", "--", child.Path}, words[1:]...), file)
	}
	if err != nil {
		return cannotRun(err)
	}
	return await(child, signals)
}

// await passes signals on to a command that has been started, and returns its status.
func await(child *exec.Cmd, signals <-chan os.Signal) error {
	for len(signals) > 0 { // the command was not there to get these from a terminal
		_ = child.Process.Signal(<-signals)
	}
	go relay(child, signals)
	if err := relayKeys(child); child.ProcessState == nil {
		return err
	}
	status := child.ProcessState.Sys().(syscall.WaitStatus)
	if status.Signaled() {
		return exitError{status: exitSignalBase + int(status.Signal())}
	}
	return exitError{status: status.ExitStatus()}
}

// relay passes signals on. A key's comes here only if another thread was quicker than
// relayKeys, as when a second signal follows at once. Its sender is then unknown.
func relay(child *exec.Cmd, signals <-chan os.Signal) {
	for s := range signals {
		if key := s == unix.SIGINT || s == unix.SIGQUIT; !key || !inForeground(child.Process.Pid) {
			_ = child.Process.Signal(s)
		}
	}
}

// inForeground reports whether a process gets the keys of this one's terminal, as this one does.
func inForeground(pid int) bool {
	terminal, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(terminal)
	foreground, err := unix.IoctlGetUint32(terminal, unix.TIOCGPGRP)
	group, _ := unix.Getpgid(pid)
	return err == nil && int(foreground) == group && group == unix.Getpgrp()
}

// relayKeys waits for the command. A terminal sends Ctrl-C and Ctrl-\ to a whole process group,
// so those are passed on only to a command that has left it. os/signal would not tell who sent them.
func relayKeys(child *exec.Cmd) error {
	const fromKernel, wake = 0x80, unix.SIGWINCH
	var awaited unix.Sigset_t
	for _, s := range []unix.Signal{unix.SIGINT, unix.SIGQUIT, wake} {
		if !signal.Ignored(s) || s == wake {
			awaited.Val[0] |= 1 << (s - 1)
		}
	}
	runtime.LockOSThread()
	_ = unix.PthreadSigmask(unix.SIG_BLOCK, &awaited, nil)
	var result atomic.Pointer[error]
	go func(thread int) {
		result.Store(new(child.Wait()))
		_ = unix.Tgkill(os.Getpid(), thread, wake)
	}(unix.Gettid())
	for result.Load() == nil {
		var info unix.Siginfo
		_, _, errno := unix.Syscall6(unix.SYS_RT_SIGTIMEDWAIT, uintptr(unsafe.Pointer(&awaited)), uintptr(unsafe.Pointer(&info)), 0, 8, 0, 0)
		group, _ := unix.Getpgid(child.Process.Pid)
		if s := unix.Signal(info.Signo); errno == 0 && s != wake && (info.Code != fromKernel || group != unix.Getpgrp()) {
			_ = child.Process.Signal(s)
		}
	}
	return *result.Load()
}
