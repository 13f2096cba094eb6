package live

import (
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// A watch is one pidfd in the runtime's poller, shared by all who wait for that process.
type watch struct {
	pidfd *os.File
	calls map[*func()]struct{}
}

var watches = struct {
	sync.Mutex
	of map[Process]*watch
}{of: map[Process]*watch{}}

// Watch arranges for call to run when the process exits, until stop is called.
// It returns nil if the process cannot be watched from here. The pid may have
// been reused already, so judge the process again afterwards.
func Watch(p Process, call func()) (stop func()) {
	pid := int(p.PID)
	if p.NS != Namespace() {
		pid, _ = p.Find()
	}
	watches.Lock()
	defer watches.Unlock()
	w := watches.of[p]
	if w == nil {
		fd, err := unix.PidfdOpen(pid, unix.PIDFD_NONBLOCK)
		if err != nil {
			return nil
		}
		w = &watch{os.NewFile(uintptr(fd), "pidfd"), map[*func()]struct{}{}}
		watches.of[p] = w
		go w.run(p)
	}
	w.calls[&call] = struct{}{}
	return func() {
		watches.Lock()
		defer watches.Unlock()
		delete(w.calls, &call)
		if len(w.calls) == 0 {
			w.end(p)
		}
	}
}

func (w *watch) end(p Process) {
	if watches.of[p] == w {
		delete(watches.of, p)
		_ = w.pidfd.Close()
	}
}

func (w *watch) run(p Process) {
	conn, err := w.pidfd.SyscallConn()
	if err == nil {
		// This sleeps in the runtime's poller, until the process exits or the watch is closed.
		err = conn.Read(func(fd uintptr) bool { return readable(int(fd)) })
	}
	if err != nil {
		return
	}
	watches.Lock()
	defer watches.Unlock()
	w.end(p)
	for call := range w.calls {
		(*call)()
	}
}
