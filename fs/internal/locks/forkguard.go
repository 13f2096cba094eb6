package locks

import (
	"bytes"
	"math"
	"os"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/proc"
)

// The fork guard shares a lock only with a process that descends from its taker
// through a child born after the lock was taken. Start times come in 10 ms
// ticks, so each lock is also marked with the last pid allocated before it.

// unmarked stands for a last pid that could not be read.
const unmarked = math.MaxUint32

// A pidCounter reads the last pid that the kernel allocated.
type pidCounter struct {
	fd    int
	limit int // pid_max
}

func openPIDCounter() pidCounter {
	// Both files end in that number.
	fd, err := unix.Open("/proc/sys/kernel/ns_last_pid", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		fd, _ = unix.Open("/proc/loadavg", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	}
	data, _ := os.ReadFile("/proc/sys/kernel/pid_max")
	limit, _ := strconv.Atoi(string(bytes.TrimSpace(data)))
	return pidCounter{fd, limit}
}

func (p pidCounter) close() { _ = unix.Close(p.fd) }

func (p pidCounter) last() uint32 {
	var buf [80]byte
	// It never blocks, and is on the path of every lock: the scheduler need not know.
	n, _, _ := unix.RawSyscall6(unix.SYS_PREAD64, uintptr(p.fd), uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)), 0, 0, 0)
	line := bytes.TrimSpace(buf[:max(int(n), 0)])
	if pid, err := strconv.Atoi(string(line[bytes.LastIndexByte(line, ' ')+1:])); err == nil && pid > 0 {
		return uint32(pid)
	}
	return unmarked
}

// A lineage maps each ancestor of a process to the child through which it descends.
type lineage struct {
	births   map[int]birth
	pidLimit int
}

type birth struct {
	pid  int
	tick int64
}

// lineageOf reads /proc/PID/stat; see proc.ReadStat.
func lineageOf(pid, pidLimit int) lineage {
	l := lineage{map[int]birth{}, pidLimit}
	for pid > 1 {
		stat, err := proc.ReadStat(pid)
		if _, loop := l.births[stat.Parent]; err != nil || loop {
			break
		}
		l.births[stat.Parent] = birth{pid, stat.Start}
		pid = stat.Parent
	}
	return l
}

// inherits answers no when in doubt.
func (l *lineage) inherits(taker int, since time.Duration, mark uint32) bool {
	child, descends := l.births[taker]
	if tick := int64(since / proc.Tick); !descends || taker == 0 || child.tick != tick {
		return descends && taker != 0 && child.tick > tick
	}
	if mark == 0 || mark == unmarked || l.pidLimit == 0 {
		return false
	}
	// Pids wrap around, but not half way in one tick.
	ahead := (child.pid - int(mark) + l.pidLimit) % l.pidLimit
	return 0 < ahead && ahead < l.pidLimit/2
}
