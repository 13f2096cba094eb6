package live

import (
	"bytes"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/proc"
)

// initialNS is the inode number of the pid namespace that contains all others.
const initialNS = 0xEFFFFFFC

// Process names a process beyond doubt, in a form that can be stored.
type Process struct {
	PID int32  // in namespace NS; 0 if unknown
	NS  uint32 // see Namespace
	// Birth differs between two processes with one pid. Since Linux 6.9 it is
	// the inode number of a pidfd, which is the same from every namespace.
	// Before, it is made of the start time and the pid.
	Birth uint64
}

// Namespace returns a number that only processes which judge pids alike share:
// that of the pid namespace. A process that cannot be sure has one of its own.
var Namespace = sync.OnceValue(func() uint32 {
	pids, known := proc.InodeAt("/proc/self/ns/pid")
	if !hasPidfs() {
		// Start times then come from /proc, which may be another namespace's, and
		// they shift with the reader's time namespace.
		self, _ := os.Readlink("/proc/self")
		shifted := bytes.ContainsAny(proc.Read(os.Getpid(), "timens_offsets"), "123456789")
		known = known && self == strconv.Itoa(os.Getpid()) && !shifted
	}
	if !known {
		return rand.Uint32() >> 1 // real ones have the top bit set
	}
	return uint32(pids.Ino)
})

var hasPidfs = sync.OnceValue(func() bool {
	fd, err := unix.PidfdOpen(os.Getpid(), 0)
	if err != nil {
		return err == unix.EMFILE || err == unix.ENFILE
	}
	defer unix.Close(fd)
	var fs unix.Statfs_t
	return unix.Fstatfs(fd, &fs) == nil && fs.Type == unix.PID_FS_MAGIC
})

// Identify names the process that has the pid now.
func Identify(pid int) Process {
	birth, _ := examine(pid)
	return Process{PID: int32(pid), NS: Namespace(), Birth: birth}
}

// examine returns a birth of 0 when it cannot tell.
func examine(pid int) (birth uint64, exited bool) {
	if pid <= 0 {
		return 0, false
	}
	if !hasPidfs() {
		stat, err := proc.ReadStat(pid)
		if err != nil {
			return 0, unix.Kill(pid, 0) == unix.ESRCH
		}
		return uint64(stat.Start)<<22 | uint64(pid), stat.State == 'Z' && stat.Threads <= 1
	}
	fd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		// EINVAL and ENOENT: the number is now that of a mere thread.
		return 0, err == unix.ESRCH || err == unix.EINVAL || err == unix.ENOENT
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	_ = unix.Fstat(fd, &st)
	return st.Ino, readable(fd)
}

func readable(fd int) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		if err != unix.EINTR {
			return n > 0
		}
	}
}

// found remembers where the last search for a process of another namespace ended.
var found struct {
	sync.Mutex
	birth uint64
	pid   int
}

// Find returns the process's pid in this namespace, or 0 if it has none or is
// dead. dead is true only when that is certain; a zombie is dead.
func (p Process) Find() (pid int, dead bool) {
	if p.NS == Namespace() {
		birth, exited := examine(int(p.PID))
		if exited || birth != 0 && p.Birth != 0 && birth != p.Birth {
			return 0, true
		}
		return int(p.PID), false
	}
	if p.Birth == 0 || !hasPidfs() {
		return 0, false
	}
	found.Lock()
	defer found.Unlock()
	if birth, exited := examine(found.pid); found.birth == p.Birth && birth == p.Birth && !exited {
		return found.pid, false
	}
	pids := proc.Numbers("/proc")
	// Only root in the outermost namespace is sure to see every process.
	sure := Namespace() == initialNS && os.Geteuid() == 0 && len(pids) > 0
	for _, pid := range pids {
		switch birth, exited := examine(pid); {
		case birth == p.Birth && exited:
			return 0, true
		case birth == p.Birth:
			found.birth, found.pid = birth, pid
			return pid, false
		case birth == 0 && !exited:
			sure = false
		}
	}
	return 0, sure
}
