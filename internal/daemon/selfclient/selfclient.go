// Package selfclient lets a daemon use its own mount, as any program would. That is the only safe
// way to make the kernel refresh a file's size, pages or names.
//
// A thread that waits in the kernel for its own daemon cannot be killed. It would keep /dev/fuse
// open, so that the kernel never learnt of the daemon's death. So such work runs on client threads,
// which have descriptor tables of their own, without the device. When the rest of the process dies,
// the connection ends and frees them.
//
// Invariant: a client thread runs nothing but the work given to [Do]. The package has no mutex.
package selfclient

import (
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

const maxThreads = 16

var (
	jobs        = make(chan func())
	threadSlots = make(chan struct{}, maxThreads)
	threads     sync.Map // of their ids
)

// Do runs work on a client thread, and reports whether there was one to be had. work may use no
// descriptor but those that it opens itself, and those only by system calls.
func Do(work func()) bool {
	done := make(chan bool, 1)
	job := func() { work(); done <- true }
	select {
	case jobs <- job:
		return <-done
	default:
	}
	select {
	case jobs <- job:
	case threadSlots <- struct{}{}:
		go serve(job, done)
	}
	return <-done
}

// Is reports whether a request comes from within Do.
func Is(thread uint32) bool {
	_, found := threads.Load(int(thread))
	return found
}

// serve makes its thread a client thread, and runs work on it from then on. It never unlocks the
// thread, so Go never gives that to another goroutine.
func serve(first func(), failed chan<- bool) {
	runtime.LockOSThread()
	if unix.Gettid() == unix.Getpid() {
		// /proc/self/fd shows the main thread's descriptors, so the job goes to another.
		started := make(chan struct{})
		go func() { runtime.LockOSThread(); close(started); serve(first, failed) }()
		<-started
		runtime.UnlockOSThread()
		return
	}
	if !isolate() {
		<-threadSlots
		failed <- false
		return
	}
	threads.Store(unix.Gettid(), true)
	proc.MarkClient()
	first()
	for job := range jobs {
		job()
	}
}

// pollers has the descriptors of Go's poller, which the runtime may use on any thread.
var pollers = sync.OnceValue(func() (fds []int) {
	if r, w, err := os.Pipe(); err == nil { // starts the poller
		_ = r.Close()
		_ = w.Close()
	}
	for _, fd := range proc.Numbers("/proc/self/fd") {
		if flags, _ := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); flags&unix.FD_CLOEXEC == 0 {
			continue // an earlier server's
		}
		if kind, _ := os.Readlink(proc.FDPath(fd)); kind == "anon_inode:[eventpoll]" || kind == "anon_inode:[eventfd]" {
			fds = append(fds, fd)
		}
	}
	return fds
})

// Prepare finds the descriptors of Go's poller. It must run before the process makes an epoll set
// of its own, which would be taken for Go's.
func Prepare() { pollers() }

// isolate gives the calling thread a descriptor table of its own, which has only standard error and
// the descriptors of Go's poller. It reports whether it could.
func isolate() bool {
	kept := append([]int{2}, pollers()...)
	last := slices.Max(kept)
	if unix.CloseRange(uint(last+1), math.MaxUint32, unix.CLOSE_RANGE_UNSHARE) != nil {
		return false
	}
	for fd := range last {
		if !slices.Contains(kept, fd) {
			_ = unix.Close(fd)
		}
	}
	return true
}

// Open returns a path by which any thread reaches, without a lookup, what open
// gives a client thread. The path lasts until release.
func Open(open func() (fd int, err error)) (path string, release func(), err error) {
	opened := make(chan error, 1)
	released := make(chan struct{})
	go func() {
		ran := Do(func() {
			thread, _ := os.Readlink("/proc/thread-self")
			fd, err := open()
			path = "/proc/" + thread + "/fd/" + strconv.Itoa(fd)
			opened <- err
			if err == nil {
				<-released
				_ = unix.Close(fd)
				released <- struct{}{}
			}
		})
		if !ran {
			opened <- unix.ENOSYS
		}
	}()
	if err := <-opened; err != nil {
		return "", nil, err
	}
	return path, func() { released <- struct{}{}; <-released }, nil
}
