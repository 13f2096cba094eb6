package keeper

import (
	"runtime"
	"sync"
)

// reserveThreads starts all the threads that a keeper will ever need. Go ends a process that
// cannot start one, and a keeper has to outlast the times when no process can. Idle threads never exit.
func reserveThreads() {
	// One runs Go code, and one each may be blocked on signals, the link, the socket, the log, systemd, a check and the poller.
	const needed = 8
	runtime.GOMAXPROCS(1)
	var started, ended sync.WaitGroup
	started.Add(needed)
	for range needed {
		ended.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			started.Done()
			started.Wait()
		})
	}
	ended.Wait()
}
