// Package capture takes a thread's stack with the runtime that fits its process, and bounds the time that
// is spent on stacks which may never be needed.
//
// It is for the tracer's thread, apart from HasFinding. The package has no mutex.
package capture

import (
	"cmp"
	"errors"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/tracer/stack"
	"github.com/rlfs/rlfs/internal/tracer/stack/golang"
	"github.com/rlfs/rlfs/internal/tracer/stack/java"
	"github.com/rlfs/rlfs/internal/tracer/stack/native"
	"github.com/rlfs/rlfs/internal/tracer/stack/node"
	"github.com/rlfs/rlfs/internal/tracer/stack/python"
)

// Likelihood says how near a call is to being the cause of a finding.
type Likelihood int

// The likelihoods.
const (
	// Guessed is for a call that correct programs make all the time.
	Guessed Likelihood = iota
	// Suspected is for one that concerns a lock which is held.
	Suspected
	Certain
)

// MaxNote bounds the path of an open, which may be a note of package node.
const MaxNote = node.MaxNote

// Stacks takes those of one run.
type Stacks struct {
	isOn  bool
	files stack.Files
	hook  node.Hook
	jvms  java.Attachments
	// budgets is by Likelihood.
	budgets    [Certain]budget
	hasFinding atomic.Bool
}

// New returns Stacks that take none unless isOn.
func New(isOn bool) *Stacks {
	s := &Stacks{isOn: isOn}
	s.budgets[Guessed].init(5*time.Millisecond, 0.02)
	s.budgets[Suspected].init(30*time.Millisecond, 0.04)
	return s
}

// A Program is what one process runs, until its next exec.
type Program struct {
	pid    int
	image  *stack.Image
	readAt time.Time
	// runtime is nil for a native program, and notes for any but Node.
	runtime stack.Runtime
	notes   *node.Notes
}

// NewProgram returns that of a process.
func (s *Stacks) NewProgram(pid int) *Program { return &Program{pid: pid} }

// Prepare follows an exec, before the program's first instruction.
func (s *Stacks) Prepare(p *Program, t *stack.Thread) {
	if s.isOn {
		p.notes = s.hook.Inject(t)
	}
}

// TakeNote precedes each open, and reports whether its path is only a note for the tracer.
func (p *Program) TakeNote(path string) bool { return p.notes != nil && p.notes.Add(path) }

// NameIsLocked says that a file of that name has been locked.
func (s *Stacks) NameIsLocked(name string) {
	if s.isOn {
		s.hook.Want(name)
	}
}

// HasFinding says that the run has one. Its further lines then matter more than its speed.
func (s *Stacks) HasFinding() { s.hasFinding.Store(true) }

// MayGuess reports whether there is time for a Guessed stack, and so whether a stop for one is worth while.
func (s *Stacks) MayGuess() bool { return s.isOn && s.budgets[Guessed].allows(s.hasFinding.Load()) }

// stopTime is about that of the further stop which a stack may need, at the return from an open.
const stopTime = 40 * time.Microsecond

var errNoTime = errors.New("the program makes such calls too often for each stack to be taken")

// Take returns a thread's stack. It returns nil if stacks are off.
func (s *Stacks) Take(p *Program, t *stack.Thread, likelihood Likelihood) *stack.Trace {
	if !s.isOn {
		return nil
	}
	if likelihood == Certain {
		return s.take(p, t, likelihood)
	}
	b := &s.budgets[likelihood]
	if !b.allows(s.hasFinding.Load()) {
		return stack.Of(nil, errNoTime)
	}
	began := time.Now()
	trace := s.take(p, t, likelihood)
	if trace.IsTaken() {
		b.charge(time.Since(began) + stopTime)
		return trace
	}
	return stack.InBackground(func() ([]findings.Frame, error) {
		defer func() { b.charge(time.Since(began)) }()
		return trace.Frames()
	})
}

func (s *Stacks) take(p *Program, t *stack.Thread, likelihood Likelihood) *stack.Trace {
	s.refresh(p, t)
	if _, isJava := p.runtime.(*java.VM); isJava && likelihood == Guessed {
		return stack.Of(nil, errors.New("a thread dump is too slow to be taken on a guess"))
	}
	var reason error
	if p.runtime != nil {
		trace, err := p.runtime.Take(t)
		if err == nil {
			return trace
		}
		reason = err
	}
	// A thread of a pool, or of a library in C, has only a native stack.
	trace := native.Take(t)
	return stack.Lazily(func() ([]findings.Frame, error) {
		frames, err := trace.Frames()
		return frames, cmp.Or(reason, err)
	})
}

// imageLifetime is for how long mappings are used. To read them costs as much as several stops.
const imageLifetime = 20 * time.Millisecond

func (s *Stacks) refresh(p *Program, t *stack.Thread) {
	if p.image == nil || time.Since(p.readAt) > imageLifetime {
		p.image, p.readAt = &stack.Image{PID: p.pid, Mappings: proc.Mappings(t.ID), Files: &s.files}, time.Now()
	}
	t.Image = p.image
	if p.runtime == nil {
		p.runtime = s.detect(p, t)
	}
}

// detect returns nil for a native program, which may yet load a runtime.
func (s *Stacks) detect(p *Program, t *stack.Thread) stack.Runtime {
	if p.notes != nil {
		return p.notes
	}
	if vm := s.jvms.Detect(t); vm != nil {
		return vm
	}
	if interpreter := python.Detect(t); interpreter != nil {
		return interpreter
	}
	if program := golang.Detect(t); program != nil {
		return program
	}
	return nil
}

// Close removes the files that were made for the runtimes.
func (s *Stacks) Close() {
	s.hook.Close()
	s.jvms.Close()
}
