// Package ptrace has the calls of ptrace(2) and seccomp(2) that the tracer needs, and hides how the
// architectures differ. It knows amd64 and arm64.
//
// Every call on a thread has to come from the thread that has seized it. The package has no mutex.
package ptrace

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrForeign says that a thread runs a 32-bit program.
var ErrForeign = errors.New("it is a 32-bit program")

// A thread that lost its tracer would get ENOSYS from each filtered call, and could go on with no locks. So it is killed.
const options = unix.PTRACE_O_EXITKILL | unix.PTRACE_O_TRACESECCOMP | unix.PTRACE_O_TRACESYSGOOD | unix.PTRACE_O_TRACEEXIT |
	unix.PTRACE_O_TRACECLONE | unix.PTRACE_O_TRACEFORK | unix.PTRACE_O_TRACEVFORK | unix.PTRACE_O_TRACEEXEC

// AtReturn is the signal of a stop at the return from a system call.
const AtReturn = unix.SIGTRAP | 0x80

// request makes one. None of them blocks.
func request(what, thread int, address uintptr, data unsafe.Pointer) error {
	if _, _, errno := unix.RawSyscall6(unix.SYS_PTRACE, uintptr(what), uintptr(thread), address, uintptr(data), 0, 0); errno != 0 {
		return errno
	}
	return nil
}

// Seize begins to trace a thread, and all that descend from it.
func Seize(thread int) error {
	if _, _, errno := unix.RawSyscall6(unix.SYS_PTRACE, unix.PTRACE_SEIZE, uintptr(thread), 0, options, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

// Resume ends a stop by PTRACE_CONT, PTRACE_SYSCALL or PTRACE_LISTEN. It fails only if the thread has been
// killed, which a later wait tells.
func Resume(thread, how int, signal unix.Signal) {
	_, _, _ = unix.RawSyscall6(unix.SYS_PTRACE, uintptr(how), uintptr(thread), 0, uintptr(signal), 0, 0)
}

// EventThread returns the new thread of a fork's event, and the former one of an exec's.
func EventThread(thread int) (int, error) {
	var message uint64
	err := request(unix.PTRACE_GETEVENTMSG, thread, 0, unsafe.Pointer(&message))
	return int(message), err
}

// Registers are a stopped thread's, in the order of NT_PRSTATUS.
type Registers [registerCount]uint64

func transfer(what, thread int, set uintptr, words []uint64) error {
	vector := unix.Iovec{Base: (*byte)(unsafe.Pointer(&words[0]))}
	vector.SetLen(8 * len(words))
	if err := request(what, thread, set, unsafe.Pointer(&vector)); err != nil {
		return err
	}
	if int(vector.Len) != 8*len(words) {
		return ErrForeign
	}
	return nil
}

// Read gets those of a thread.
func (r *Registers) Read(thread int) error {
	return transfer(unix.PTRACE_GETREGSET, thread, unix.NT_PRSTATUS, r[:])
}

// MoveStack changes a thread's stack pointer.
func (r *Registers) MoveStack(thread int, to uint64) error {
	r[stackAt] = to
	return transfer(unix.PTRACE_SETREGSET, thread, unix.NT_PRSTATUS, r[:])
}

// Number returns that of the system call.
func (r *Registers) Number() int { return int(r[numberAt]) }

// Arg returns an argument of a call that has not yet returned.
func (r *Registers) Arg(position int) uint64 { return r[argsAt[position]] }

// Result returns that of a call which has returned, or minus its errno.
func (r *Registers) Result() int64 { return int64(r[resultAt]) }

// PC returns the address of the next instruction.
func (r *Registers) PC() uint64 { return r[pcAt] }

// SP returns the stack pointer.
func (r *Registers) SP() uint64 { return r[stackAt] }

// FP returns the frame pointer.
func (r *Registers) FP() uint64 { return r[frameAt] }

// ByDWARF returns the general registers by their numbers in DWARF.
func (r *Registers) ByDWARF() map[uint64]uint64 {
	byNumber := map[uint64]uint64{}
	for number, at := range dwarfAt {
		byNumber[uint64(number)] = r[at]
	}
	return byNumber
}
