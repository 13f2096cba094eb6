package ptrace

import "golang.org/x/sys/unix"

// These are positions in struct user_regs_struct.
const (
	registerCount = 27
	frameAt       = 4
	resultAt      = 10
	numberAt      = 15
	pcAt          = 16
	stackAt       = 19
	fsBaseAt      = 21
)

var (
	argsAt  = [6]int{14, 13, 12, 7, 9, 8}
	dwarfAt = []int{10, 12, 11, 5, 13, 14, 4, 19, 9, 8, 7, 6, 3, 2, 1, 0}
)

const auditArch = unix.AUDIT_ARCH_X86_64

// StackInDWARF is the number of the stack pointer.
const StackInDWARF = 7

// The older calls, which later architectures have only with a directory as an argument.
const (
	Open     = unix.SYS_OPEN
	Creat    = unix.SYS_CREAT
	Dup2     = unix.SYS_DUP2
	Unlink   = unix.SYS_UNLINK
	Rename   = unix.SYS_RENAME
	Renameat = unix.SYS_RENAMEAT
)

// ThreadPointer returns the address by which a thread finds its own data.
func (r *Registers) ThreadPointer(int) uint64 { return r[fsBaseAt] }
