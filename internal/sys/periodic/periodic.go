// Package periodic repeats a task for as long as it has work, and costs nothing otherwise.
//
// Invariant: the task runs at least once after each Start, unless Stop comes first, and never twice
// at a time. The package's one mutex is not held while the task runs.
package periodic

import (
	"sync"
	"time"
)

// A Task is a function that runs on a timer.
type Task struct {
	period time.Duration
	run    func() (again bool)

	mu      sync.Mutex  // guards what follows
	timer   *time.Timer // nil while the task is idle
	wanted  bool        // Start has been called since the latest run began
	stopped bool
	running sync.WaitGroup
}

// New returns an idle task. run reports whether there is work left for another period.
func New(period time.Duration, run func() (again bool)) *Task {
	return &Task{period: period, run: run}
}

// Start makes sure that the task runs within one period.
func (t *Task) Start() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.wanted = true
	if t.timer == nil && !t.stopped {
		t.timer = time.AfterFunc(t.period, t.tick)
	}
}

// Stop ends the task for good, and returns when it is not running.
func (t *Task) Stop() {
	t.mu.Lock()
	t.stopped = true
	if t.timer != nil {
		t.timer.Stop()
	}
	t.mu.Unlock()
	t.running.Wait()
}

func (t *Task) tick() {
	t.mu.Lock()
	if t.stopped {
		t.mu.Unlock()
		return
	}
	t.wanted = false
	t.running.Add(1)
	t.mu.Unlock()
	defer t.running.Done()

	again := t.run()

	t.mu.Lock()
	defer t.mu.Unlock()
	if (again || t.wanted) && !t.stopped {
		t.timer.Reset(t.period)
	} else {
		t.timer = nil
	}
}
