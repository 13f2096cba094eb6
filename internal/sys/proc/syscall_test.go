package proc

import (
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// slowToSleep returns a thread that runs for a while, and then reads from a pipe until the test ends.
func slowToSleep(t *testing.T) (thread int) {
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { unix.Close(pipe[1]) })
	started := make(chan int, 1)
	go func() {
		runtime.LockOSThread()
		defer unix.Close(pipe[0])
		started <- unix.Gettid()
		for start := time.Now(); time.Since(start) < 200*time.Millisecond; {
		}
		_, _ = unix.Read(pipe[0], make([]byte, 1))
	}()
	return <-started
}

func TestARequestersCallIsKnownThoughItIsSlowToSleep(t *testing.T) {
	if _, known := RequestingSyscall(slowToSleep(t)); !known {
		t.Error("its system call is unknown")
	}
	if CallingLibrary(slowToSleep(t)) == (Library{}) {
		t.Error("its library is unknown")
	}
}
