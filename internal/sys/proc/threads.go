package proc

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A thread that waits for its own daemon's mount outlasts the daemon, until a
// successor answers it. It has this name, so that the successor need not wait for it.
const clientName = "rlfs-client"

// FDHolderName is that of the process which holds a server's descriptors.
const FDHolderName = "rlfs-spare"

// MarkClient gives the calling thread that name until unmark.
func MarkClient() (unmark func()) {
	var old, name [16]byte
	copy(name[:], clientName)
	runtime.LockOSThread()
	prctlName(unix.PR_GET_NAME, &old)
	prctlName(unix.PR_SET_NAME, &name)
	return func() {
		prctlName(unix.PR_SET_NAME, &old)
		runtime.UnlockOSThread()
	}
}

func prctlName(option uintptr, name *[16]byte) {
	_, _, _ = unix.RawSyscall(unix.SYS_PRCTL, option, uintptr(unsafe.Pointer(name)), 0)
}

// CanNoLongerAct reports whether a killed process can do nothing more: each thread has ended, or is such a client.
func CanNoLongerAct(pid int) bool {
	if unix.Kill(pid, 0) == unix.ESRCH {
		return true
	}
	if pid = PIDInProc(pid); pid <= 0 {
		return false
	}
	for _, thread := range Numbers(fmt.Sprintf("/proc/%d/task", pid)) {
		if stat, err := ReadStat(thread); err == nil && stat.State != 'Z' && stat.State != 'X' && Command(thread) != clientName {
			return false
		}
	}
	return true
}

// PIDInProc returns the number by which /proc, which may be an outer namespace's, knows a process; or 0.
func PIDInProc(pid int) int {
	if IsOwnNamespace() {
		return pid
	}
	pidfd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return 0
	}
	defer unix.Close(pidfd)
	info, _ := os.ReadFile(fmt.Sprint("/proc/self/fdinfo/", pidfd))
	shown, _ := strconv.Atoi(Field(info, "Pid"))
	return max(shown, 0)
}

// Killed reports whether a thread that waits in the kernel has a fatal signal pending.
// The kernel turns every such signal into a SIGKILL for each thread of the process.
func Killed(thread int) bool {
	pending, _ := strconv.ParseUint(Field(Read(thread, "status"), "SigPnd"), 16, 64)
	return IsOwnNamespace() && pending&(1<<(unix.SIGKILL-1)) != 0
}

// HasMovedOn reports whether a thread that has closed a descriptor sleeps in another call by now, or has ended.
func HasMovedOn(thread int) bool {
	stat, err := ReadStat(thread)
	if err != nil {
		return thread != 0
	}
	call, known := CurrentSyscall(thread)
	isClosing := call.Number == unix.SYS_CLOSE || call.Number == unix.SYS_CLOSE_RANGE || call.Number == unix.SYS_EXECVE
	return stat.State == 'S' && known && !isClosing && !IsExiting(thread)
}
