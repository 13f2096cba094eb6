package python

import (
	"errors"
	"fmt"

	"github.com/rlfs/rlfs/internal/tracer/ptrace"
)

// A layout has the offsets of the fields that lead from _PyRuntime to a frame's line. They are from the
// headers in Include/internal and Include/cpython, and are the same on amd64 and arm64.
type layout struct {
	interpreters                uint64 // in _PyRuntimeState
	nextInterpreter, threads    uint64 // in PyInterpreterState
	nextThread, threadID, frame uint64 // in PyThreadState
	// These are in a frame. Before 3.11 instruction is an index, and no frame has an owner.
	caller, code, instruction, owner uint64
	// These are in PyCodeObject.
	file, name, firstLine, lines, bytecode uint64
}

var layouts = map[int]layout{
	9:  {32, 0, 8, 8, 176, 24, 24, 32, 104, 0, 104, 112, 40, 120, 0},
	10: {32, 0, 8, 8, 176, 24, 24, 32, 96, 0, 104, 112, 40, 120, 0},
	11: {40, 0, 16, 8, 152, 56, 48, 32, 56, 69, 112, 120, 72, 136, 184},
	12: {40, 0, 72, 8, 136, 56, 8, 0, 56, 70, 112, 120, 68, 136, 192},
}

// From 3.13 on, _PyRuntime begins with _Py_DebugOffsets, which has the offsets. These say where in that each one is.
var positions = map[int]layout{
	13: {40, 64, 72, 168, 192, 184, 232, 240, 248, 264, 280, 288, 312, 304, 344},
	14: {40, 64, 72, 192, 216, 208, 256, 264, 272, 288, 320, 328, 352, 344, 384},
	15: {40, 64, 72, 192, 240, 208, 320, 328, 336, 352, 384, 392, 416, 408, 448},
}

// isFreeThreadedAt is a position in _Py_DebugOffsets.
const isFreeThreadedAt = 16

// frameInCFrame has the releases whose threads lead to a _PyCFrame, with the offset of the frame in that.
var frameInCFrame = map[int]uint64{11: 8, 12: 0}

func (l *layout) fields() []*uint64 {
	return []*uint64{
		&l.interpreters, &l.nextInterpreter, &l.threads, &l.nextThread, &l.threadID, &l.frame,
		&l.caller, &l.code, &l.instruction, &l.owner, &l.file, &l.name, &l.firstLine, &l.lines, &l.bytecode,
	}
}

// layoutOf returns that of Python 3.minor, whose _PyRuntime is at an address.
func layoutOf(minor int, memory ptrace.Memory, runtime uint64) (layout, error) {
	if l, found := layouts[minor]; found {
		return l, nil
	}
	l, found := positions[minor]
	if !found {
		return l, fmt.Errorf("this release of rlfs cannot read the stacks of Python 3.%d", minor)
	}
	if memory.Word(runtime+isFreeThreadedAt) != 0 {
		return l, errors.New("rlfs cannot read the stacks of a free-threaded Python")
	}
	for _, field := range l.fields() {
		*field = memory.Word(runtime + *field)
	}
	return l, nil
}
