package rllock_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/rllock"
)

// outsider opens a file as a program does that knows only the kernel's locks.
func outsider(t *testing.T, path string) (lock func(cmd int) error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	must(t, err)
	t.Cleanup(func() { _ = file.Close() })
	return func(cmd int) error { return unix.FcntlFlock(file.Fd(), cmd, &unix.Flock_t{Type: unix.F_WRLCK}) }
}

func TestAnUnmirroredCoOwnersLockDoesNotSpareTheKernel(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	must(t, outsider(t, path)(unix.F_OFD_SETLK))
	first := open(t, path, os.O_RDWR)
	second, err := first.Dup()
	must(t, err)
	defer second.Close()
	must(t, second.Mirror())
	must(t, first.RLock(t.Context(), 5, 5))
	if granted, err := second.TryRLock(5, 5); granted || err != nil {
		t.Errorf("beside the kernel's write lock: granted %v, error %v", granted, err)
	}
}

func TestADeadCoOwnersKernelLockEnds(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	f, lock := open(t, path, os.O_RDWR), outsider(t, path)
	must(t, f.Mirror())
	must(t, f.Lock(t.Context(), 0, 0))
	child := exec.Command("sleep", "600")
	must(t, rllock.ForkWith(child, f))
	must(t, f.Unlock(0, 0))
	if err := lock(unix.F_OFD_SETLK); err != unix.EAGAIN {
		t.Errorf("while the child lives: %v", err)
	}
	must(t, child.Process.Kill())
	_ = child.Wait()

	granted := make(chan error, 1)
	go func() { granted <- lock(unix.F_OFD_SETLKW) }()
	select {
	case err := <-granted:
		must(t, err)
	case <-time.After(time.Minute):
		t.Fatal("the kernel's lock has outlasted every owner")
	}
}
