package fusedev

import (
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Later requests wait for an answer at most twice this long.
const patience = time.Millisecond

// A watchdog is a timer that each answer puts off, so that no thread wakes while all goes well.
type watchdog struct {
	fd       int
	deadline atomic.Int64 // see uptime
}

func (w *watchdog) open() (err error) {
	w.fd, err = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	return os.NewSyscallError("timerfd_create", err)
}

// putOff makes sure that the timer expires later than now, which it returns.
func (w *watchdog) putOff() (now time.Duration) {
	now = uptime()
	if int64(now+patience) > w.deadline.Load() {
		w.deadline.Store(int64(now + 2*patience))
		in := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(2 * patience))}
		_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(w.fd), 0, uintptr(unsafe.Pointer(&in)), 0, 0, 0)
	}
	return now
}
