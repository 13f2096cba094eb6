package fusedev

import (
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// watchdogDelay bounds how long one answer holds up later requests: at most twice this long.
const watchdogDelay = time.Millisecond

// A watchdog is a timerfd that each answer puts off, so that no thread wakes while all goes well.
type watchdog struct {
	fd       int
	deadline atomic.Int64 // on the clock of proc.Uptime
}

func (w *watchdog) open() (err error) {
	w.fd, err = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	return os.NewSyscallError("timerfd_create", err)
}

// putOff makes sure that the timer expires no sooner than watchdogDelay from now. It sets the timer
// for twice that, so that most calls need no system call.
func (w *watchdog) putOff() {
	now := proc.Uptime()
	if int64(now+watchdogDelay) <= w.deadline.Load() {
		return
	}
	w.deadline.Store(int64(now + 2*watchdogDelay))
	in := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(2 * watchdogDelay))}
	_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(w.fd), 0, uintptr(unsafe.Pointer(&in)), 0, 0, 0)
}
