// Package proc reads what /proc says of processes.
package proc

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Tick is the unit of Stat.Start (USER_HZ is 100 on every Linux port of Go).
const Tick = 10 * time.Millisecond

// Read returns a file of /proc/PID, or nothing if it cannot be read.
func Read(pid int, name string) []byte {
	fd, err := unix.Open("/proc/"+strconv.Itoa(pid)+"/"+name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	defer unix.Close(fd)

	// A short read is not the end: the kernel gives a list such as maps a page at a time.
	var data []byte
	for {
		data = slices.Grow(data, 2048)
		n, _ := unix.Read(fd, data[len(data):cap(data)])
		if n <= 0 {
			return data
		}
		data = data[:len(data)+n]
	}
}

// Stat is part of /proc/PID/stat.
type Stat struct {
	State    byte
	IsKernel bool // it is a thread of the kernel
	Parent   int
	Session  int
	Threads  int
	Stack    uint64          // where the first thread's stack begins, which a fork keeps and an exec changes
	Start    int64           // in Ticks of CLOCK_BOOTTIME
	Exit     unix.WaitStatus // of a zombie
}

// ReadStat waits while the process is inside execve, which may itself be
// waiting for a mount to answer a close: hold no lock across it.
func ReadStat(pid int) (Stat, error) {
	data := Read(pid, "stat")
	fields := strings.Fields(string(data[bytes.LastIndexByte(data, ')')+1:]))
	if len(fields) < 20 {
		return Stat{}, fmt.Errorf("cannot read /proc/%d/stat", pid)
	}
	stat := Stat{State: fields[0][0]}
	stat.Parent, _ = strconv.Atoi(fields[1])
	const kernelThread = 0x00200000 // PF_KTHREAD
	flags, _ := strconv.ParseUint(fields[6], 10, 64)
	stat.IsKernel = flags&kernelThread != 0
	stat.Session, _ = strconv.Atoi(fields[3])
	stat.Threads, _ = strconv.Atoi(fields[17])
	stat.Start, _ = strconv.ParseInt(fields[19], 10, 64)
	if len(fields) > 49 {
		stat.Stack, _ = strconv.ParseUint(fields[25], 10, 64)
		exit, _ := strconv.Atoi(fields[49])
		stat.Exit = unix.WaitStatus(exit)
	}
	return stat, nil
}

// Field returns the value of a "Key: value" line in a file of /proc/PID.
func Field(data []byte, key string) string {
	for line := range strings.Lines(string(data)) {
		if value, ok := strings.CutPrefix(line, key+":"); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// Command returns the name of the process, or "".
func Command(pid int) string { return strings.TrimSuffix(string(Read(pid, "comm")), "\n") }

// ProcessOfThread returns the process that a thread belongs to, or 0.
func ProcessOfThread(thread int) int {
	if HasThread(thread, thread) {
		return thread
	}
	pid, _ := strconv.Atoi(Field(Read(thread, "status"), "Tgid"))
	return pid
}

// HasThread reports whether the thread belongs to the process.
func HasThread(pid, thread int) bool {
	err := unix.Tgkill(pid, thread, 0)
	return err == nil || err == unix.EPERM
}

// Numbers lists the numeric names in a directory, such as /proc or /proc/PID/fd.
func Numbers(dir string) []int {
	entries, _ := os.ReadDir(dir)
	var numbers []int
	for _, entry := range entries {
		if n, err := strconv.Atoi(entry.Name()); err == nil {
			numbers = append(numbers, n)
		}
	}
	return numbers
}

// FDPath returns the path through which this process reaches a descriptor's file.
func FDPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// BootClock returns CLOCK_BOOTTIME, the clock of process start times.
func BootClock() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now)
	return time.Duration(now.Nano())
}

// IsOwnNamespace reports whether /proc shows this process's pid namespace.
var IsOwnNamespace = sync.OnceValue(func() bool {
	self, _ := os.Readlink("/proc/self")
	return self == strconv.Itoa(os.Getpid())
})

var started, bootClockAtStart = time.Now(), BootClock()

// Uptime is BootClock without a system call. It is derived from the runtime's monotonic clock,
// so it falls behind by the length of any suspend since this process began.
func Uptime() time.Duration { return bootClockAtStart + time.Since(started) }

// The next two read a thread's status and not its stat. On some kernels a read of stat waits for an
// exec to end, while that exec waits for the mount to close its descriptors.

// ParentOf returns a process's parent, or 0 if it has none or is gone.
func ParentOf(pid int) int {
	parent, _ := strconv.Atoi(Field(Read(pid, "status"), "PPid"))
	return parent
}

// IsExiting reports whether a thread is inside exit, where it gives up its memory and then its descriptors.
func IsExiting(thread int) bool {
	status := Read(thread, "status")
	return len(status) > 0 && Field(status, "VmSize") == ""
}

// UIDs are a thread's users.
type UIDs struct{ Real, Effective, Saved uint32 }

// UIDsOf returns those that a thread has now.
func UIDsOf(thread int) (ids UIDs, found bool) {
	_, err := fmt.Sscan(Field(Read(thread, "status"), "Uid"), &ids.Real, &ids.Effective, &ids.Saved)
	return ids, err == nil
}
