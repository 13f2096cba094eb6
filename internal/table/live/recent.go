package live

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A mount names a process for each description that it locks through. A program that opens, locks
// and closes in a loop would pay for that each time, so the latest few are remembered.
const (
	maxRecent = 16
	recentFor = 50 * time.Millisecond
)

// A recentProcess is one that has lately been described.
type recentProcess struct {
	Process
	// commFD is its /proc/PID/comm, which can be read only until the pid is free for another process.
	commFD int
}

var recent = struct {
	sync.Mutex
	of map[int]recentProcess
}{of: map[int]recentProcess{}}

// Describe returns the process that has the pid now, and its command.
func Describe(pid int) (Process, string) {
	if p, command, found := recall(pid); found {
		return p, command
	}
	fd, err := unix.Open(fmt.Sprintf("/proc/%d/comm", pid), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	p := Identify(pid)
	if err != nil {
		return p, ""
	}
	// If this succeeds, the descriptor's process has had the pid all the while, and so is p.
	command, lasts := readCommand(fd)
	kept := false
	// In a /proc of another pid namespace, the descriptor would be some other process's.
	if lasts && p.Birth != 0 && ownProc() {
		kept = remember(pid, recentProcess{p, fd})
	}
	if !kept {
		_ = unix.Close(fd)
	}
	return p, command
}

func readCommand(fd int) (command string, ok bool) {
	var name [64]byte
	n, err := unix.Pread(fd, name[:], 0)
	return strings.TrimSuffix(string(name[:max(n, 0)]), "\n"), err == nil
}

func recall(pid int) (p Process, command string, found bool) {
	recent.Lock()
	defer recent.Unlock()
	known, found := recent.of[pid]
	if found {
		command, found = readCommand(known.commFD)
	}
	return known.Process, command, found
}

// remember takes the process's descriptor over, if it reports true.
func remember(pid int, p recentProcess) bool {
	recent.Lock()
	defer recent.Unlock()
	if _, known := recent.of[pid]; known || len(recent.of) >= maxRecent {
		return false
	}
	recent.of[pid] = p
	time.AfterFunc(recentFor, func() {
		recent.Lock()
		defer recent.Unlock()
		delete(recent.of, pid)
		_ = unix.Close(p.commFD)
	})
	return true
}
