package fusedev

import (
	"os"
	"runtime"
	"sync/atomic"
)

const maxProcessors = 64

// processors is how many threads can run at once.
var processors = min(runtime.NumCPU(), runtime.GOMAXPROCS(0))

// awakeReaders counts the readers of all mounts, less those that wait for a lock.
var awakeReaders atomic.Int32

// raiseMaxProcs gives Go's scheduler more processors than there are readers. A reader that is
// blocked in the kernel keeps its processor for up to 10 ms, and without a free one the leader
// would wait as long. A GOMAXPROCS that the user has set stands.
func raiseMaxProcs(readers int) {
	now := runtime.GOMAXPROCS(0)
	if readers >= now && now < maxProcessors && os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(min(2*now, maxProcessors))
	}
}
