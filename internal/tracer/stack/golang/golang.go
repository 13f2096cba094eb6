// Package golang reads the stacks of Go programs: by frame pointers, and then by the table that even a
// stripped program has. The package has no mutex.
package golang

import (
	"encoding/binary"
	"errors"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/tracer/stack"
)

// A Program is a process's executable.
type Program struct{ module stack.Module }

// Detect returns nil unless a thread is in Go code.
func Detect(t *stack.Thread) *Program {
	module, found := t.Image.ModuleOf(t.Image.At(t.Registers.PC()))
	if !found || tableSection(module.ELF) == nil {
		return nil
	}
	return &Program{module}
}

// Take implements stack.Runtime.
func (p *Program) Take(t *stack.Thread) (*stack.Trace, error) {
	if t.Image.At(t.Registers.PC()) != t.Image.At(p.module.ELF.Entry+p.module.Bias) {
		return nil, errors.New("the call was made by C code")
	}
	// A frame pointer leads to the caller's, with the return address after it (cmd/compile/abi-internal.md).
	addresses := []uint64{t.Registers.PC()}
	var record [16]byte
	for at := t.Registers.FP(); at != 0 && len(addresses) < stack.MaxFrames && len(t.Memory().Read(at, record[:])) == len(record); {
		at = binary.NativeEndian.Uint64(record[:])
		addresses = append(addresses, binary.NativeEndian.Uint64(record[8:]))
	}
	return stack.Lazily(func() ([]findings.Frame, error) { return p.describe(addresses) }), nil
}

func (p *Program) describe(addresses []uint64) (frames []findings.Frame, err error) {
	table := stack.Parsed(p.module.File, readTable)
	if table == nil {
		return nil, errors.New("the Go program's table of lines cannot be read")
	}
	for _, address := range addresses {
		frames = append(frames, table.framesAt(address-1-p.module.Bias)...)
	}
	if !findings.HasOwnLine(frames) {
		err = errors.New("the Go runtime made the call, as its collector does, and the open was not seen")
	}
	return frames, err
}
