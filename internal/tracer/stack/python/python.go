// Package python reads the stacks of CPython 3.9 to 3.15 from the interpreter's memory, so that nothing runs
// in the program. The package has no mutex.
package python

import (
	"errors"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/tracer/stack"
)

// An Interpreter is one process's.
type Interpreter struct {
	runtime uint64 // the address of _PyRuntime
	minor   int
	layout
	// err says why its stacks cannot be read.
	err error
}

// exports has the addresses of a file's symbols, or 0.
type exports struct{ runtime, version uint64 }

func readExports(f *stack.File) (e exports) {
	symbols, _ := f.ELF.DynamicSymbols() // a static program has none
	for _, symbol := range symbols {
		switch symbol.Name {
		case "_PyRuntime":
			e.runtime = symbol.Value
		case "Py_Version":
			e.version = symbol.Value
		}
	}
	return e
}

var versionInName = regexp.MustCompile(`python3\.(\d+)`)

// Detect returns nil unless a thread's process has an interpreter.
func Detect(t *stack.Thread) *Interpreter {
	for i := range t.Image.Mappings {
		m := &t.Image.Mappings[i]
		// The executable comes first, and may have the interpreter linked in.
		if m.Path != t.Image.Mappings[0].Path && !strings.Contains(path.Base(m.Path), "python") {
			continue
		}
		module, found := t.Image.ModuleOf(m)
		if !found {
			continue
		}
		e := stack.Parsed(module.File, readExports)
		if e.runtime == 0 {
			continue
		}
		p := &Interpreter{runtime: e.runtime + module.Bias, minor: minorOf(t, module, e)}
		p.layout, p.err = layoutOf(p.minor, t.Memory(), p.runtime)
		return p
	}
	return nil
}

// minorOf reads Py_Version, which 3.11 has added. A copy in a venv may have no version in its name.
func minorOf(t *stack.Thread, module stack.Module, e exports) int {
	if e.version != 0 {
		return int(t.Memory().Word(e.version+module.Bias) >> 16 & 0xff)
	}
	// The module _sqlite3, or any other extension, has it too.
	names := module.Path
	for _, m := range t.Image.Mappings {
		names += " " + m.Path
	}
	minor := 0
	if match := versionInName.FindStringSubmatch(names); match != nil {
		minor, _ = strconv.Atoi(match[1])
	}
	return minor
}

// Take implements stack.Runtime. Frames are read at once, since their code may be freed.
func (p *Interpreter) Take(t *stack.Thread) (*stack.Trace, error) {
	if p.err != nil {
		return nil, p.err
	}
	r := &reader{Interpreter: p, memory: t.Memory(), pages: map[uint64][]byte{}}
	at := r.findFrame(t.Registers.ThreadPointer(t.ID))
	var frames []findings.Frame
	for steps := 0; at != 0 && steps < 2*stack.MaxFrames && len(frames) < stack.MaxFrames; steps++ {
		if frame, found := r.frameAt(at); found {
			frames = append(frames, frame)
		}
		at = r.word(at + p.caller)
	}
	if len(frames) == 0 {
		return nil, errors.New("the thread was running no Python code")
	}
	return stack.Of(frames, nil), nil
}

// maxThreads bounds the search for a thread.
const maxThreads = 10000

// findFrame returns a thread's innermost, or 0. Its id is what pthread_self returns, which is the thread pointer
// on amd64, and a little below that on arm64.
func (r *reader) findFrame(pointer uint64) uint64 {
	const near = 4096
	steps := 0
	for interpreter := r.word(r.runtime + r.interpreters); interpreter != 0 && steps < maxThreads; steps++ {
		for state := r.word(interpreter + r.threads); state != 0 && steps < maxThreads; steps++ {
			// A thread that starts another gives that one's state its own id at first.
			if pointer-r.word(state+r.threadID) < near && r.frameOf(state) != 0 {
				return r.frameOf(state)
			}
			state = r.word(state + r.nextThread)
		}
		interpreter = r.word(interpreter + r.nextInterpreter)
	}
	return 0
}

func (r *reader) frameOf(state uint64) uint64 {
	at := r.word(state + r.frame)
	if offset, found := frameInCFrame[r.minor]; found {
		at = r.word(at + offset)
	}
	return at
}

// standardLibrary matches its files, and installed ones too.
var standardLibrary = regexp.MustCompile(`^<frozen |/lib(64)?/python3[.0-9]*t?/`)

// frameAt returns false for a frame that only marks an entry from C.
func (r *reader) frameAt(at uint64) (frame findings.Frame, found bool) {
	const firstOwnedByC, tagBits = 3, 3 // see enum _frameowner and _PyStackRef
	if r.minor >= 11 && byte(r.word(at+r.owner)) >= firstOwnedByC {
		return frame, false
	}
	code := r.word(at+r.code) &^ tagBits
	frame.File, frame.Function = r.text(r.word(code+r.file)), r.text(r.word(code+r.name))
	isInstalled := strings.Contains(frame.File, "-packages/")
	frame.IsRuntime = !isInstalled && standardLibrary.MatchString(frame.File)

	instruction := r.word(at + r.instruction)
	first, table := int(int32(r.word(code+r.firstLine))), r.bytes(r.word(code+r.lines))
	switch r.minor {
	case 9:
		frame.Line = lineByLnotab(table, first, int(int32(instruction)))
	case 10:
		frame.Line = lineByLinetable(table, first, 2*int(int32(instruction)))
	default:
		frame.Line = lineByLocations(table, first, int(instruction-code-r.bytecode))
	}
	return frame, frame.File != ""
}
