package periodic

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestATaskRunsWhileItHasWorkAndAfterEachStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var runs atomic.Int32
		var task *Task
		task = New(time.Second, func() bool {
			run := runs.Add(1)
			if run == 2 {
				task.Start() // new work arrives just as the task has found none
			}
			return run == 1
		})
		expect := func(want int32) {
			t.Helper()
			time.Sleep(time.Hour) // of the test's own clock
			if got := runs.Load(); got != want {
				t.Fatalf("%d runs, want %d", got, want)
			}
		}
		expect(0)
		task.Start()
		expect(3)
		task.Start()
		expect(4)
		task.Start()
		task.Stop()
		task.Start()
		expect(4)
	})
}
