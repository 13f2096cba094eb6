// Package ignored finds the signals that this process inherited as ignored, so that a command which it runs can inherit them too.
//
// Go's runtime keeps SIGHUP and SIGINT ignored, and replaces the other dispositions with its own handler before
// any code of ours runs. No call tells what they were. But when its handler gets a signal that the program has
// given up, it acts as the inherited disposition would. So a forked child sends itself the signal, and shows by its end what that was.
package ignored

import (
	"os"
	"os/signal"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/rawfork"
)

// probed are the signals that shells, service managers and scripts are known to ignore. Each costs a fork.
var probed = []unix.Signal{unix.SIGQUIT, unix.SIGUSR1, unix.SIGUSR2, unix.SIGPIPE, unix.SIGALRM, unix.SIGTERM, unix.SIGXCPU, unix.SIGXFSZ}

// action is the kernel's struct sigaction. Its zero value is the default disposition.
type action struct{ handler, flags, restorer, mask uint64 }

// Restore gives this process the dispositions that it inherited, and returns the signals that are ignored.
// It has to precede any use of package signal.
func Restore() (signals []unix.Signal) {
	for _, s := range []unix.Signal{unix.SIGHUP, unix.SIGINT} {
		if signal.Ignored(s) {
			signals = append(signals, s)
		}
	}
	children := make([]int, len(probed))
	for i, s := range probed {
		var runtimes action
		sigaction(s, nil, &runtimes)
		signal.Ignore(s)
		sigaction(s, &runtimes, nil)
		children[i], _ = rawfork.Fork(0, raise, &probe{signal: uintptr(s), set: 1 << (s - 1)}) // without a child, it counts as not ignored
	}
	for i, s := range probed {
		if survived(children[i]) {
			signal.Ignore(s)
			signals = append(signals, s)
			continue
		}
		sigaction(s, &action{}, nil)
		// A resource limit is meant for the command, and must not end rlfs with no word. An exec resets this handler.
		if s == unix.SIGXCPU || s == unix.SIGXFSZ {
			signal.Notify(make(chan os.Signal, 1), s)
		}
	}
	return signals
}

// sigaction cannot fail for these signals.
func sigaction(s unix.Signal, set, old *action) {
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(s), uintptr(unsafe.Pointer(set)), uintptr(unsafe.Pointer(old)), 8, 0, 0)
}

func survived(pid int) bool {
	if pid == 0 {
		return false
	}
	var status unix.WaitStatus
	for {
		if _, err := unix.Wait4(pid, &status, 0, nil); err != unix.EINTR {
			return err == nil && status.Exited() && status.ExitStatus() == 0
		}
	}
}

type probe struct {
	signal uintptr
	set    uint64
}

// raise is the life of the child.
//
//go:nosplit
//go:norace
//go:nocheckptr
func raise(p *probe) {
	rawfork.Call(unix.SYS_PRCTL, unix.PR_SET_DUMPABLE, 0, 0, 0, 0) // some of these signals would leave a core file
	rawfork.Call(unix.SYS_RT_SIGPROCMASK, unix.SIG_UNBLOCK, uintptr(unsafe.Pointer(&p.set)), 0, 8, 0)
	self := rawfork.Call(unix.SYS_GETPID, 0, 0, 0, 0, 0)
	rawfork.Call(unix.SYS_KILL, uintptr(self), p.signal, 0, 0, 0)
}
