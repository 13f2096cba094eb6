package ptrace

import (
	"bytes"
	"encoding/binary"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Memory is that of the stopped thread with this id. What cannot be read comes back short, or as zero.
type Memory int

const wordSize = 8

// Read returns the start of buffer, with as many bytes from an address as are mapped.
func (m Memory) Read(address uint64, buffer []byte) []byte {
	if len(buffer) == 0 {
		return buffer
	}
	local := unix.Iovec{Base: &buffer[0]}
	local.SetLen(len(buffer))
	remote := unix.RemoteIovec{Base: uintptr(address), Len: len(buffer)}
	size, _, errno := unix.RawSyscall6(unix.SYS_PROCESS_VM_READV, uintptr(m), uintptr(unsafe.Pointer(&local)), 1, uintptr(unsafe.Pointer(&remote)), 1, 0)
	switch errno {
	case 0:
		return buffer[:size]
	case unix.EPERM, unix.ENOSYS: // a container may refuse that call, and the kernel does if the users differ
		size, _ := unix.PtracePeekData(int(m), uintptr(address), buffer)
		return buffer[:size]
	}
	return buffer[:0]
}

// Word returns the 8 bytes at an address.
func (m Memory) Word(address uint64) uint64 {
	var word [wordSize]byte
	m.Read(address, word[:])
	return binary.NativeEndian.Uint64(word[:])
}

// String returns the one at an address, up to its NUL. It returns "" for one that is longer than a limit.
func (m Memory) String(address uint64, limit int) string {
	var first [256]byte
	for buffer := first[:]; ; buffer = make([]byte, min(8*len(buffer), limit)) {
		data := m.Read(address, buffer)
		if text, _, found := bytes.Cut(data, []byte{0}); found {
			return string(text)
		}
		if len(data) < len(buffer) || len(buffer) >= limit {
			return ""
		}
	}
}

// Write stores bytes.
func (m Memory) Write(address uint64, data []byte) error {
	_, err := unix.PtracePokeData(int(m), uintptr(address), data)
	return err
}
