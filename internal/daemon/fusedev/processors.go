package fusedev

import (
	"os"
	"runtime"
	"sync/atomic"
)

const maxProcessors = 64

// processors is how many threads can run at once.
var processors = min(runtime.NumCPU(), runtime.GOMAXPROCS(0))

// awake counts the readers of all mounts, less those that wait for a lock.
var awake atomic.Int32

// allowFor gives Go's scheduler a processor for each reader, and one to spare. A reader that is blocked
// in the kernel keeps its own for up to 10 ms, and without another the leader would wait as long.
func allowFor(readers int32) {
	if now := runtime.GOMAXPROCS(0); int(readers) >= now && now < maxProcessors && os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(min(2*now, maxProcessors))
	}
}
