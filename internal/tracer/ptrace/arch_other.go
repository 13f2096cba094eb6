//go:build !amd64 && !arm64

package ptrace

// These let the program be built. Filter.Install fails here, so nothing is ever traced.

const registerCount, resultAt, numberAt, frameAt, stackAt, pcAt, auditArch = 1, 0, 0, 0, 0, 0, 0

var (
	argsAt  [6]int
	dwarfAt []int
)

// StackInDWARF is not known.
const StackInDWARF = 0

// The older calls are not known.
const Open, Creat, Dup2, Unlink, Rename, Renameat = -1, -2, -3, -4, -5, -6

// ThreadPointer is not known.
func (r *Registers) ThreadPointer(int) uint64 { return 0 }
