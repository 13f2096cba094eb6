// Package futex sleeps on words of shared memory, and wakes their sleepers in any process.
//
// Invariant: however many goroutines sleep here, they take a bounded number of threads. One mutex
// guards the groups that share a thread.
package futex

import (
	"math"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	opWait = 0
	opWake = 1
)

// wait keeps this thread asleep while *word is val, for at most limit.
func wait(word *uint32, val uint32, limit time.Duration) {
	timeout := unix.NsecToTimespec(int64(limit))
	_, _, _ = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), opWait, uintptr(val), uintptr(unsafe.Pointer(&timeout)), 0, 0)
}

// Wake wakes everyone who sleeps on word, in any process, and reports whether anyone did.
func Wake(word *uint32) bool {
	woken, _, _ := unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), opWake, math.MaxInt32)
	return woken != 0
}

// vector is struct futex_waitv.
type vector struct {
	val, addr uint64
	flags, _  uint32
}

func vectorOf(word *uint32, val uint32) vector {
	const size32 = 2
	return vector{val: uint64(val), addr: uint64(uintptr(unsafe.Pointer(word))), flags: size32}
}

// waitAny sleeps until one of the words is woken or differs.
func waitAny(words []vector) unix.Errno {
	_, _, errno := unix.Syscall6(unix.SYS_FUTEX_WAITV, uintptr(unsafe.Pointer(&words[0])), uintptr(len(words)), 0, 0, 0, 0)
	return errno
}
