package proc

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
)

// A Library stands for the code that makes a system call. Two calls from one library have the same,
// and so may two from libraries that are linked into one file. The zero value is an unknown one.
type Library struct {
	// These are the first addresses of two mappings. A runtime that makes its own system calls so
	// differs from a C library in the same file.
	call, frames uint64
}

// stackRead is how much of a stack is looked at: a few frames.
const stackRead = 1024

// CallingLibrary returns the library that has made the system call in which a thread waits for an answer. That is
// the mapping that has made the call, and the other one into which most of the return addresses near the
// top of its stack lead. It needs the right to trace the thread.
func CallingLibrary(thread int) Library {
	call, known := RequestingSyscall(thread)
	if !known {
		return Library{}
	}
	memory, err := os.Open(fmt.Sprintf("/proc/%d/mem", thread))
	if err != nil {
		return Library{}
	}
	defer memory.Close()
	stack := make([]byte, stackRead)
	size, _ := memory.ReadAt(stack, int64(call.sp)) // it is short at the stack's end

	var library Library
	most := 0
	for line := range strings.Lines(string(Read(thread, "maps"))) {
		var start, end uint64
		var rights string
		if _, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &rights); err != nil || !strings.Contains(rights, "x") {
			continue
		}
		// The call itself is made in the C library, whatever that is called, for every other library.
		if start <= call.pc && call.pc < end {
			library.call = start
			continue
		}
		if !strings.Contains(line, " /") {
			continue // the vDSO and generated code are no library
		}
		if count := countAddresses(stack[:size], start, end); count > most {
			most = count
			library.frames = start
		}
	}
	return library
}

func countAddresses(stack []byte, start, end uint64) (count int) {
	for at := 0; at+8 <= len(stack); at += 8 {
		if word := binary.NativeEndian.Uint64(stack[at:]); start <= word && word < end {
			count++
		}
	}
	return count
}
