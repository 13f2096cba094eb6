package ptrace

import (
	"errors"
	"maps"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Filter has the system calls at which a thread stops. Calls of a 32-bit program never do.
type Filter map[int]When

// When says for which values of an argument a call stops. Its zero value is for all.
type When struct {
	Arg int
	// At most one of these is set.
	IsOneOf           []uint32
	HasAny, HasNoneOf uint32
}

// These are offsets in struct seccomp_data. Both architectures have an argument's low half first.
const numberOffset, archOffset, argsOffset = 0, 4, 16

func load(offset int) unix.SockFilter {
	return unix.SockFilter{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: uint32(offset)}
}

// jump skips so many instructions if a test holds, and so many if it does not.
func jump(test uint16, value uint32, ifTrue, ifFalse int) unix.SockFilter {
	return unix.SockFilter{Code: unix.BPF_JMP | test | unix.BPF_K, K: value, Jt: uint8(ifTrue), Jf: uint8(ifFalse)}
}

var (
	allow = unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW}
	stop  = unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_TRACE}
)

func (w When) program() []unix.SockFilter {
	program := []unix.SockFilter{load(argsOffset + wordSize*w.Arg)}
	switch {
	case w.HasAny != 0:
		program = append(program, jump(unix.BPF_JSET, w.HasAny, 1, 0))
	case w.HasNoneOf != 0:
		program = append(program, jump(unix.BPF_JSET, w.HasNoneOf, 0, 1))
	case w.IsOneOf != nil:
		for i, value := range w.IsOneOf {
			program = append(program, jump(unix.BPF_JEQ, value, len(w.IsOneOf)-i, 0))
		}
	default:
		return []unix.SockFilter{stop}
	}
	return append(program, allow, stop)
}

func (f Filter) program() []unix.SockFilter {
	program := []unix.SockFilter{load(archOffset), jump(unix.BPF_JEQ, auditArch, 1, 0), allow, load(numberOffset)}
	for _, number := range slices.Sorted(maps.Keys(f)) {
		if number >= 0 {
			body := f[number].program()
			program = append(append(program, jump(unix.BPF_JEQ, uint32(number), 0, len(body))), body...)
		}
	}
	return append(program, allow)
}

// Install applies the filter to the calling thread, and to all that descend from it. Without CAP_SYS_ADMIN that
// needs no_new_privs.
func (f Filter) Install() error {
	if auditArch == 0 {
		return errors.New("only amd64 and arm64 are known")
	}
	program := f.program()
	install := func() error {
		header := &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
		// Without this flag, Linux before 5.16 would slow all computing down against Spectre.
		_, _, errno := unix.RawSyscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW, uintptr(unsafe.Pointer(header)))
		if errno != 0 {
			return errno
		}
		return nil
	}
	if err := install(); err != unix.EACCES {
		return err
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	return install()
}
