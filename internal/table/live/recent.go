package live

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/recent"
)

// A recentProcess is one that has lately been described.
type recentProcess struct {
	Process
	// commFD is its /proc/PID/comm, which can be read only until the pid is free for another process.
	commFD int
}

var recentProcesses = recent.Cache[int, recentProcess]{Max: 16, OnExpiry: func(p recentProcess) { _ = unix.Close(p.commFD) }}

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
		kept = recentProcesses.Add(pid, recentProcess{p, fd})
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
	recentProcesses.With(pid, func(known recentProcess) {
		p = known.Process
		command, found = readCommand(known.commFD)
	})
	return p, command, found
}
