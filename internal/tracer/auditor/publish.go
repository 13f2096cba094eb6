package auditor

import (
	"cmp"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/tracer/stack"
	"github.com/rlfs/rlfs/internal/tracer/stack/capture"
)

// traces has the stacks of a finding that are not yet read. Each may be nil.
type traces struct {
	cause, opened, started *stack.Trace
	// missing says why there is none.
	missing string
}

func (t *Thread) stackThread(name string) *stack.Thread {
	return &stack.Thread{ID: t.ID, Registers: t.Registers, FileName: name}
}

// traceIf takes the thread's stack, unless a finding is too unlikely to be worth the time. name is that of the call's file, if it has one.
func (t *Thread) traceIf(likelihood capture.Likelihood, name string) (trace *stack.Trace) {
	t.process.look(func() { trace = t.a.stacks.Take(t.process.program, t.stackThread(name), likelihood) })
	if trace != nil && !trace.IsTaken() {
		t.taking = trace
	}
	return trace
}

func (t *Thread) tracesIf(likelihood capture.Likelihood, name string) traces {
	return traces{cause: t.traceIf(likelihood, name), started: t.process.started}
}

// resolve reads the stacks into a finding.
func (all traces) resolve(f *findings.Finding) {
	var causeErr, openedErr error
	f.Stack, causeErr = all.cause.Frames()
	f.OpenedStack, openedErr = all.opened.Frames()
	if f.Site().Line == 0 {
		f.StartedStack, _ = all.started.Frames() // it is only a further hint
	}
	if f.Site().Line > 0 {
		return
	}
	f.NoStack = all.missing
	if err := cmp.Or(causeErr, openedErr); err != nil {
		f.NoStack = err.Error()
	}
}

// describe fills in the names of the thread and its process.
func (t *Thread) describe(f *findings.Finding) {
	f.Command = proc.Command(t.process.pid)
	f.Thread, f.ThreadName = t.ID, proc.Command(t.ID)
}

// publish reports a finding of the thread's present call.
func (t *Thread) publish(f findings.Finding, all traces) {
	t.describe(&f)
	f.At = proc.Uptime()
	t.a.publish(f, all)
}

// publish reads a finding's stacks in the background, since debug information can be large.
func (a *Auditor) publish(f findings.Finding, all traces) {
	a.stacks.HasFinding()
	a.queue <- func() {
		all.resolve(&f)
		findings.Accept(a.options.Accept, &f)
		a.sink.Found(&f)
	}
}
