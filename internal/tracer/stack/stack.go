// Package stack has what the readers of stacks share. Each runtime has a package beneath this one, and
// package capture chooses among them.
//
// A stack is taken in two steps. While the thread is stopped, a Runtime copies what it needs, which has
// to be quick. Most traces are then dropped, and only that of a finding is turned into frames.
//
// Invariants: a thread's memory may be garbage, so every walk and every read is bounded. Files.mu is the only mutex.
package stack

import (
	"fmt"
	"regexp"
	"sync"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/tracer/ptrace"
)

// MaxFrames bounds a stack. The innermost frames are kept.
const MaxFrames = 128

// DatabaseName matches the names of files that are likely to be locked later. JavaScript reads it too.
var DatabaseName = regexp.MustCompile(`(\.(db3?|sqlite3?|[mt]db|duckdb|lock)|-shm|^LOCK)$`)

// A Thread is one that is stopped in a system call.
type Thread struct {
	ID        int
	Registers ptrace.Registers
	// FileName is the last element of the path that the call names, if any.
	FileName string
	// Image is that of its process. Package capture sets it.
	Image *Image
}

// Memory returns that of its process.
func (t *Thread) Memory() ptrace.Memory { return ptrace.Memory(t.ID) }

// A Runtime takes the stacks of one process's threads.
type Runtime interface {
	// Take returns an error if the thread has no stack of this runtime's. It is called from the tracer's thread.
	Take(*Thread) (*Trace, error)
}

// A Trace is a stack that has been taken. Its methods may be called from any goroutine.
type Trace struct {
	frames func() ([]findings.Frame, error)
	// taken is closed when the thread may go on. It is nil if that is at once.
	taken chan struct{}
}

// Lazily returns a trace that is turned into frames when they are first needed.
func Lazily(read func() ([]findings.Frame, error)) *Trace {
	return &Trace{frames: sync.OnceValues(func() (frames []findings.Frame, err error) {
		// The parsers of debug information trust their input.
		defer func() {
			if fault := recover(); fault != nil {
				frames, err = nil, fmt.Errorf("the program's debug information cannot be read: %v", fault)
			}
		}()
		return read()
	})}
}

// InBackground returns a trace for which the thread has to stay stopped until read has returned.
func InBackground(read func() ([]findings.Frame, error)) *Trace {
	t := Lazily(read)
	t.taken = make(chan struct{})
	go func() {
		defer close(t.taken)
		_, _ = t.frames() // it keeps its results
	}()
	return t
}

// Of returns the trace that has these frames, or lacks them for a reason.
func Of(frames []findings.Frame, err error) *Trace {
	return &Trace{frames: func() ([]findings.Frame, error) { return frames, err }}
}

// IsTaken reports whether the thread may go on.
func (t *Trace) IsTaken() bool {
	select {
	case <-t.taken:
		return true
	default:
		return t.taken == nil
	}
}

// Frames returns them, innermost first. An error says why they lack the program's lines. A nil trace has none.
func (t *Trace) Frames() ([]findings.Frame, error) {
	if t == nil {
		return nil, nil
	}
	return t.frames()
}
