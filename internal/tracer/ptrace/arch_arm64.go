package ptrace

import "golang.org/x/sys/unix"

// These are positions in struct user_pt_regs.
const (
	registerCount = 34
	resultAt      = 0
	numberAt      = 8
	frameAt       = 29
	stackAt       = 31
	pcAt          = 32
)

var (
	argsAt  = [6]int{0, 1, 2, 3, 4, 5}
	dwarfAt = []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31}
)

const auditArch = unix.AUDIT_ARCH_AARCH64

// StackInDWARF is the number of the stack pointer.
const StackInDWARF = 31

// The older calls. A negative number stands for one that this architecture lacks.
const (
	Open     = -1
	Creat    = -2
	Dup2     = -3
	Unlink   = -4
	Rename   = -5
	Renameat = unix.SYS_RENAMEAT
)

// ThreadPointer returns the address by which a thread finds its own data, or 0 if it has been killed.
func (r *Registers) ThreadPointer(thread int) uint64 {
	var pointer [1]uint64
	_ = transfer(unix.PTRACE_GETREGSET, thread, unix.NT_ARM_TLS, pointer[:])
	return pointer[0]
}
