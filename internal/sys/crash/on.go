//go:build rlfs_crash

// Package crash marks the places at which tests kill or stop a process.
//
// RLFS_CRASH=N kills the process at the Nth point that it passes, and RLFS_CRASH=NAME at the first of that name.
// RLFS_STOP=NAME stops it at the first point of that name, and RLFS_PANIC=NAME has it die there of a panic.
// RLFS_COUNTDOWN=FILE kills whichever process counts one of the two int64s in that file down to 0. The second begins after the first.
// Each first prints the name of the point to standard error.
package crash

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

var (
	killAt, _ = strconv.ParseInt(os.Getenv("RLFS_CRASH"), 10, 64)
	stopAt    = os.Getenv("RLFS_STOP")
	passed    atomic.Int64
	stopped   atomic.Bool
)

var countdown = sync.OnceValue(func() []atomic.Int64 {
	file, err := os.OpenFile(os.Getenv("RLFS_COUNTDOWN"), os.O_RDWR, 0)
	if err != nil {
		return nil
	}
	defer file.Close()
	memory, err := unix.Mmap(int(file.Fd()), 0, 16, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		panic(err)
	}
	return unsafe.Slice((*atomic.Int64)(unsafe.Pointer(&memory[0])), 2)
})

func countDown() bool {
	for i := range countdown() {
		if left := &countdown()[i]; left.Load() > 0 {
			return left.Add(-1) == 0
		}
	}
	return false
}

// Point marks a step of a change.
func Point(name string) {
	count := passed.Add(1)
	countedDown := countDown()
	switch {
	case count == killAt || countedDown || name == os.Getenv("RLFS_CRASH"):
		raise(name, unix.SIGKILL)
	case name == os.Getenv("RLFS_PANIC"):
		go panic("point " + name) // past any handler that would recover
		select {}
	case name == stopAt:
		if stoppedBefore := stopped.Swap(true); !stoppedBefore {
			raise(name, unix.SIGSTOP)
		}
	}
}

// Planted reports whether RLFS_FAULT names a fault, with which a test shows that it would notice.
func Planted(fault string) bool { return fault == os.Getenv("RLFS_FAULT") }

// raise signals this very thread, so that it runs no further instruction first.
func raise(name string, signal unix.Signal) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	fmt.Fprintln(os.Stderr, "point", name)
	_ = unix.Tgkill(unix.Getpid(), unix.Gettid(), signal)
}
