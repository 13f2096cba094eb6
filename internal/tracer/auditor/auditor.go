// Package auditor keeps what the rules of package audit need to know of traced processes, and publishes
// their findings. It is to the tracer what daemon/auditor is to a mount.
//
//	threads.go       threads, processes, forks and execs
//	descriptors.go   descriptor tables, descriptions and files
//	locks.go         lock calls
//	ranges.go        the classic locks that a process believes it has
//	closes.go        closes, and what confirms them
//	names.go         removals, renames and truncations
//	proc.go          what /proc says of a descriptor
//	publish.go       findings, with their stacks
//
// Invariants: a classic lock is taken for held until it is unlocked or its description is closed, as on a
// mount. Memory is bounded by what the processes have open. A traced FUSE daemon cannot answer while the
// tracer waits, so no filesystem is asked about a locked file. Auditor.mu guards all the state.
package auditor

import (
	"fmt"
	"slices"
	"sync"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/tracer/stack/capture"
)

// Options say how a command is watched.
type Options struct {
	// Dirs has the directories whose files count, or none for every file.
	Dirs   []string
	Abort  bool
	Stacks bool
	Accept []findings.Rule
}

// A Sink takes what an auditor has to say, from any goroutine. It must not wait.
type Sink interface {
	Found(*findings.Finding)
	// Notice says that tracing changes something for the command.
	Notice(line string)
}

// A Summary is that of a whole run.
type Summary struct {
	LockedFiles, LeftRunning int
	// Unwatched says what may have been missed.
	Unwatched []string
}

// An Auditor watches one command.
type Auditor struct {
	options Options
	sink    Sink
	stacks  *capture.Stacks
	// queue has the findings whose stacks are being read, in order.
	queue chan func()

	mu         sync.Mutex
	isFinished bool
	lastID     uint64
	processes  int
	byInode    map[proc.Inode]*file
	byNode     map[uint64]*file
	// byName has the files that are used for locking, by the last element of their paths.
	byName    audit.NameIndex[*file]
	databases audit.Databases
	removals  audit.Removals
	locked    findings.FileCount
	unwatched []string
	said      map[string]bool
}

// New returns an auditor that has seen nothing.
func New(options Options, sink Sink) *Auditor {
	a := &Auditor{
		options: options, sink: sink, stacks: capture.New(options.Stacks), queue: make(chan func(), 256),
		byInode: map[proc.Inode]*file{}, byNode: map[uint64]*file{}, byName: audit.NameIndex[*file]{}, said: map[string]bool{},
	}
	a.databases.PathOf = func(node uint64) string { return a.byNode[node].pathNow() }
	a.removals.HeldOn = func(node uint64) []table.Lock { return a.byNode[node].held() }
	go func() {
		for publish := range a.queue {
			publish()
		}
	}()
	return a
}

// Do runs a function that calls the methods of a thread. After Finish it does nothing.
func (a *Auditor) Do(do func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	defer func() {
		// The end of the tracer would be that of the command.
		if fault := recover(); fault != nil {
			a.noteUnwatched(fmt.Sprint("a call that rlfs failed on: ", fault))
		}
	}()
	if !a.isFinished {
		do()
	}
}

func (a *Auditor) newID() uint64 {
	a.lastID++
	return a.lastID
}

func (a *Auditor) noteUnwatched(what string) {
	if len(a.unwatched) < maxRemarks && !slices.Contains(a.unwatched, what) {
		a.unwatched = append(a.unwatched, what)
	}
}

func (a *Auditor) notice(line string) {
	if len(a.said) < maxRemarks && !a.said[line] {
		a.said[line] = true
		a.sink.Notice(line)
	}
}

// maxRemarks bounds the notices, and the list of what was not watched.
const maxRemarks = 20

// Finish ends the watch, and returns when each finding is in the sink.
func (a *Auditor) Finish() Summary {
	a.mu.Lock()
	a.isFinished = true
	summary := Summary{LockedFiles: a.locked.Len(), LeftRunning: a.processes, Unwatched: a.unwatched}
	a.mu.Unlock()
	flushed := make(chan struct{})
	a.queue <- func() { close(flushed) }
	<-flushed
	return summary
}

// Close follows the end of the last process.
func (a *Auditor) Close() { a.stacks.Close() }
