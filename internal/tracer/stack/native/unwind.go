// Package native reads the stacks of C, C++ and Rust: by .eh_frame, and then by DWARF or the symbol table.
// The package has no mutex.
package native

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"github.com/go-delve/delve/pkg/dwarf/frame"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/tracer/ptrace"
	"github.com/rlfs/rlfs/internal/tracer/stack"
)

// maxCopy bounds the part of a stack that is copied.
const maxCopy = 256 << 10

// addressMask takes off the signature that arm64 may put into a return address.
const addressMask = 1<<48 - 1

// A snapshot is a thread's registers and the top of its stack.
type snapshot struct {
	image     *stack.Image
	registers ptrace.Registers
	memory    []byte
}

// Take copies a thread's stack.
func Take(t *stack.Thread) *stack.Trace {
	s := &snapshot{image: t.Image, registers: t.Registers}
	size := uint64(maxCopy)
	if m := t.Image.At(t.Registers.SP()); m != nil {
		size = min(size, m.End-t.Registers.SP())
	}
	s.memory = t.Memory().Read(t.Registers.SP(), make([]byte, size))
	return stack.Lazily(s.frames)
}

func (s *snapshot) word(address uint64) (value uint64, found bool) {
	offset := address - s.registers.SP()
	if offset >= uint64(len(s.memory)) || uint64(len(s.memory))-offset < 8 {
		return 0, false
	}
	return binary.NativeEndian.Uint64(s.memory[offset:]), true
}

func (s *snapshot) frames() (frames []findings.Frame, err error) {
	registers, pc := s.registers.ByDWARF(), s.registers.PC()
	for hasCaller := true; hasCaller && len(frames) < stack.MaxFrames; {
		// The instruction before is the call, which may be the last of its line or its function.
		pc--
		module, found := s.image.ModuleOf(s.image.At(pc))
		if !found {
			break
		}
		frames = append(frames, describe(module.File, pc-module.Bias)...)
		pc, hasCaller = s.unwind(module, pc, registers)
	}
	if !findings.HasOwnLine(frames) {
		err = errors.New("the program has no debug information there: build it with -g")
	}
	return frames, err
}

// unwind changes the registers into the caller's, and returns its pc.
func (s *snapshot) unwind(module stack.Module, pc uint64, registers map[uint64]uint64) (caller uint64, found bool) {
	entry, err := stack.Parsed(module.File, parseEHFrame).FDEForPC(pc - module.Bias)
	if err != nil {
		return 0, false
	}
	rules, err := entry.EstablishFrame(pc - module.Bias)
	if err != nil || rules.CFA.Rule != frame.RuleCFA {
		return 0, false
	}
	base := registers[rules.CFA.Reg] + uint64(rules.CFA.Offset)
	before := maps.Clone(registers)
	for number, rule := range rules.Regs {
		switch rule.Rule {
		case frame.RuleOffset:
			registers[number], _ = s.word(base + uint64(rule.Offset)) // a pc of 0 ends the walk
		case frame.RuleRegister:
			registers[number] = before[rule.Reg]
		case frame.RuleSameVal:
		default:
			registers[number] = 0
		}
	}
	registers[ptrace.StackInDWARF] = base
	caller = registers[rules.RetAddrReg] & addressMask
	hasMoved := base > before[ptrace.StackInDWARF] || base == before[ptrace.StackInDWARF] && caller != pc+1
	return caller, caller != 0 && hasMoved
}

// parseEHFrame returns what it can. A frame without an entry is the last.
func parseEHFrame(f *stack.File) frame.FrameDescriptionEntries {
	section := f.ELF.Section(".eh_frame")
	if section == nil {
		return nil
	}
	data, _ := section.Data()
	entries, _ := frame.Parse(data, f.ELF.ByteOrder, 0, 8, section.Addr)
	slices.SortFunc(entries, func(a, b *frame.FrameDescriptionEntry) int { return cmp.Compare(a.Begin(), b.Begin()) })
	return entries
}
