package keeper

import (
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/shortage"
)

// A server's standard error is a piece of memory, which its successor inherits and reads. The runtime's report of a crash
// so tells that one whether a request can be to blame. And a dying server never waits for a reader of the log.

const (
	stderrName = "rlfs-stderr"
	stderrSize = 32 << 10
)

func stderrIsCaptured() bool {
	name, _ := os.Readlink(proc.FDPath(unix.Stderr))
	return strings.HasPrefix(name, "/memfd:"+stderrName)
}

// captureStderr leaves standard error as it is if it fails.
func captureStderr() {
	if stderrIsCaptured() {
		return
	}
	fd, err := unix.MemfdCreate(stderrName, unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	if unix.Ftruncate(fd, stderrSize) != nil {
		return
	}
	// The size is fixed, since in a long shortage many servers may write and none read.
	if _, err := unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_GROW); err == nil {
		_ = unix.Dup3(fd, unix.Stderr, 0)
	}
}

// takeStderr returns what earlier servers have written, and makes room for more.
func takeStderr() string {
	if !stderrIsCaptured() {
		return ""
	}
	size, _ := unix.Seek(unix.Stderr, 0, unix.SEEK_CUR)
	report := make([]byte, min(max(size, 0), stderrSize))
	n, _ := unix.Pread(unix.Stderr, report, 0)
	_, _ = unix.Seek(unix.Stderr, 0, unix.SEEK_SET)
	return string(report[:max(n, 0)])
}

// isOwnFault reports whether a server died of a bug. A signal from outside leaves no report, or one without these words.
func isOwnFault(report string) bool {
	crashed := strings.Contains(report, "panic: ") || strings.Contains(report, "fatal error: ")
	return crashed && !shortage.InCrash(report)
}
