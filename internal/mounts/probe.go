package mounts

import (
	"errors"
	"math"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/sys/rawfork"
)

// State is how a mount takes a request.
type State uint8

// The states.
const (
	Responsive State = iota
	Dead
	Unresponsive
)

// ErrUnresponsive says what to do about an unresponsive mount.
var ErrUnresponsive = errors.New("it does not answer: continue its server, or run 'rlfs restart' on it")

// ProbeResult is the result of a probe.
type ProbeResult struct {
	State
	PID int // of the daemon, or 0 if it has not said
}

const probeTimeout = 2 * time.Second

// A probe is the memory of that process, which cannot allocate; see package rawfork.
type probe struct {
	dir    *byte
	report int
	statfs unix.Statfs_t
	answer struct {
		result  int
		tableID ioctl.TableID
	}
}

// Probe returns within seconds. A request that a daemon has read and not answered
// cannot even be killed, so the one who makes it is a process that can be left behind.
func (m Mount) Probe() ProbeResult { return m.ProbeWithin(probeTimeout) }

// ProbeWithin is Probe with a time limit. It needs only Dir, which may be that of any filesystem.
func (m Mount) ProbeWithin(timeout time.Duration) ProbeResult {
	var pipe [2]int
	p := &probe{}
	p.dir, _ = unix.BytePtrFromString(m.Dir)
	if unix.Pipe2(pipe[:], unix.O_CLOEXEC) != nil {
		return ProbeResult{State: Unresponsive}
	}
	defer unix.Close(pipe[0])
	p.report = pipe[1]
	pid, err := rawfork.Fork(0, runProbe, p)
	runtime.KeepAlive(p)
	_ = unix.Close(pipe[1])
	if err != nil {
		return ProbeResult{State: Unresponsive}
	}
	heard := make(chan struct{})
	gone := make(chan struct{})
	go func() {
		for unix.Waitid(unix.P_PID, pid, nil, unix.WEXITED|unix.WNOWAIT, nil) == unix.EINTR {
		}
		close(gone)
		<-heard // until then, the pid must stay its own
		_, _ = unix.Wait4(pid, nil, 0, nil)
	}()
	defer close(heard)
	select {
	case <-gone:
	case <-time.After(timeout):
		_ = unix.Kill(pid, unix.SIGKILL)
		select {
		case <-gone: // and keeps the mount busy no longer
		case <-time.After(100 * time.Millisecond):
		}
		return ProbeResult{State: Unresponsive}
	}
	_ = unix.SetNonblock(pipe[0], true)
	size, _ := unix.Read(pipe[0], unsafe.Slice((*byte)(unsafe.Pointer(&p.answer)), unsafe.Sizeof(p.answer)))
	if size <= 0 {
		return ProbeResult{State: Unresponsive} // the probe was killed, as by a seccomp filter
	}
	if errno := unix.Errno(-p.answer.result); errno == unix.ENOTCONN || errno == unix.ECONNABORTED {
		return ProbeResult{State: Dead}
	}
	return ProbeResult{Responsive, int(p.answer.tableID.PID)}
}

// runProbe is the life of the probing process. It keeps no descriptor but its pipe, so that it
// holds nothing open if it has to be left behind.
//
//go:nosplit
//go:norace
//go:nocheckptr
func runProbe(p *probe) {
	rawfork.Call(unix.SYS_DUP3, uintptr(p.report), 0, 0, 0, 0)
	rawfork.Call(unix.SYS_CLOSE_RANGE, 1, math.MaxUint32, 0, 0, 0)
	p.answer.result = rawfork.Call(unix.SYS_STATFS, uintptr(unsafe.Pointer(p.dir)), uintptr(unsafe.Pointer(&p.statfs)), 0, 0, 0)
	fd := rawfork.Call(unix.SYS_OPENAT, rawfork.Here, uintptr(unsafe.Pointer(p.dir)), unix.O_RDONLY, 0, 0)
	rawfork.Call(unix.SYS_IOCTL, uintptr(fd), uintptr(ioctl.GetTableID), uintptr(unsafe.Pointer(&p.answer.tableID)), 0, 0)
	rawfork.Call(unix.SYS_WRITE, 0, uintptr(unsafe.Pointer(&p.answer)), unsafe.Sizeof(p.answer), 0, 0)
}
