package live

import (
	"bytes"
	"math/rand/v2"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/layout"
)

// initialNS is the inode number of the pid namespace that contains all others.
const initialNS = 0xEFFFFFFC

// ByStart marks a birth that is made of a start time and a pid.
const ByStart = 1 << 63

// Process names a process beyond doubt, in a form that can be stored.
type Process struct {
	PID int32  // in namespace NS; 0 if unknown
	NS  uint32 // see Namespace
	// Birth differs between two processes with one pid, or is 0 if unknown. It is
	// the inode number of a pidfd, which is the same from every namespace, or
	// else ByStart. Only births of one sort are ever compared.
	Birth uint64
}

// ProcessOf returns an owner's process.
func ProcessOf(o *layout.Owner) Process { return Process{o.PID, o.PIDNS, o.Birth} }

// SetProcess makes a process the owner's. The pid is set last, since readers do not use the rest
// without one.
func SetProcess(o *layout.Owner, p Process, command string) {
	o.PID = 0
	o.Command = [15]byte{}
	copy(o.Command[:], command)
	o.Birth = p.Birth
	o.PIDNS = p.NS
	o.PID = p.PID
}

// Self is this process.
var Self = sync.OnceValue(func() Process { return Identify(os.Getpid()) })

// Namespace returns a number that only processes which judge pids alike share:
// that of the pid namespace. A process that cannot be sure has one of its own.
var Namespace = sync.OnceValue(func() uint32 {
	if pids, known := proc.InodeAt("/proc/self/ns/pid"); known {
		return uint32(pids.Ino)
	}
	return rand.Uint32() >> 1 // real ones have the top bit set
})

// ownProc reports whether /proc shows this pid namespace, with start times that no time namespace shifts.
var ownProc = sync.OnceValue(func() bool {
	return proc.IsOwnNamespace() && !bytes.ContainsAny(proc.Read(os.Getpid(), "timens_offsets"), "123456789")
})

// hasPidfs reports whether a pidfd has an inode of its own, as it has since Linux 6.9.
var hasPidfs = sync.OnceValue(func() bool {
	fd, err := unix.PidfdOpen(os.Getpid(), 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	var fs unix.Statfs_t
	return unix.Fstatfs(fd, &fs) == nil && fs.Type == unix.PID_FS_MAGIC
})

// An observation is what can be learnt of a pid at one moment. Its zero value says nothing.
type observation struct {
	birth  uint64
	exited bool
}

// byPidfd observes a pid through a pidfd, whose inode number is the process's birth.
func byPidfd(pid int) observation {
	if !hasPidfs() {
		return observation{}
	}
	fd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return observation{exited: vanished(pid)} // a seccomp profile may give any errno
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	_ = unix.Fstat(fd, &st)
	return observation{st.Ino, readable(fd)}
}

// byProc observes a pid through /proc, for kernels whose pidfds all have one inode.
func byProc(pid int) observation {
	if ownProc() {
		if stat, err := proc.ReadStat(pid); err == nil {
			return observation{ByStart | uint64(stat.Start)<<22 | uint64(pid), stat.State == 'Z' && stat.Threads <= 1}
		}
	}
	return observation{exited: vanished(pid)}
}

// vanished reports whether no process has a pid. That is so, too, if the number is now that of a
// mere thread.
func vanished(pid int) bool { return unix.Tgkill(pid, pid, 0) == unix.ESRCH }

// readable reports whether a pidfd's process has exited.
func readable(fd int) bool {
	for fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}; ; {
		if _, err := unix.Poll(fds, 0); err != unix.EINTR {
			return fds[0].Revents&unix.POLLIN != 0
		}
	}
}

func observe(pid int) observation {
	if seen := byPidfd(pid); seen != (observation{}) {
		return seen
	}
	return byProc(pid)
}

// Identify names the process that has the pid now.
func Identify(pid int) Process {
	p := Process{PID: int32(pid), NS: Namespace()}
	if pid > 0 {
		p.Birth = observe(pid).birth
	}
	return p
}

// Find returns the process's pid in this namespace, or 0 if it has none or is
// dead. dead is true only when that is certain; a zombie is dead.
func (p Process) Find() (pid int, dead bool) {
	if p.PID <= 0 {
		return 0, false
	}
	if p.NS != Namespace() {
		return p.search()
	}
	observer := observe
	if p.Birth&ByStart != 0 {
		observer = byProc
	}
	seen := observer(int(p.PID))
	alike := seen.birth != 0 && p.Birth != 0 && seen.birth&ByStart == p.Birth&ByStart
	if seen.exited || alike && seen.birth != p.Birth {
		return 0, true
	}
	return int(p.PID), false
}

// found remembers where the last search ended.
var found struct {
	sync.Mutex
	pid int
}

// search looks for a process of another namespace.
func (p Process) search() (pid int, dead bool) {
	if p.Birth == 0 || p.Birth&ByStart != 0 || !hasPidfs() {
		return 0, false
	}
	found.Lock()
	defer found.Unlock()
	if byPidfd(found.pid) == (observation{birth: p.Birth}) {
		return found.pid, false
	}
	pids := proc.Numbers("/proc")
	// Only root in the outermost namespace is sure to see every process.
	sure := Namespace() == initialNS && os.Geteuid() == 0 && ownProc() && len(pids) > 0
	for _, pid := range pids {
		switch seen := byPidfd(pid); {
		case seen.birth == p.Birth && seen.exited:
			return 0, true
		case seen.birth == p.Birth:
			found.pid = pid
			return pid, false
		case seen == observation{}:
			sure = false
		}
	}
	return 0, sure
}

// Stat returns what /proc says of the process, or nothing.
func (p Process) Stat() (stat proc.Stat) {
	if pid, _ := p.Find(); pid != 0 && ownProc() {
		stat, _ = proc.ReadStat(pid)
	}
	return stat
}
