package kit

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/mounts"
)

// Mount is a running daemon.
type Mount struct {
	Dir    string
	PID    int
	exited chan struct{}
}

// Mount shows w.Dir at a new directory until the test ends.
func (w *World) Mount(flags ...string) *Mount {
	t := w.T
	t.Helper()
	if err := fusedev.CheckDevice(); err != nil {
		Skip(t, err.Error())
	}
	m := &Mount{Dir: t.TempDir(), exited: make(chan struct{})}
	log, err := os.Create(t.TempDir() + "/log")
	Must(t, err)
	defer log.Close()
	cmd := exec.Command(w.program("cmd/rlfs"), append([]string{"mount", "--foreground", w.Dir, m.Dir}, flags...)...)
	// A test that dies takes its daemon with it, which frees whatever hangs on the mount.
	cmd.Stderr = log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL}
	Must(t, cmd.Start())
	m.PID = cmd.Process.Pid
	go func() { _ = cmd.Wait(); close(m.exited) }()
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		<-m.exited
		if unix.Unmount(m.Dir, unix.MNT_DETACH) != nil {
			_ = exec.Command("fusermount3", "-uz", m.Dir).Run()
		}
		said, _ := os.ReadFile(log.Name())
		if bad := strings.Contains(string(said), "DATA RACE") || strings.Contains(string(said), "panic"); bad || t.Failed() {
			t.Errorf("the daemon's log:\n%s", said[:min(len(said), 8000)])
		}
	})
	Until(t, "it has mounted", func() bool {
		select {
		case <-m.exited:
			t.Fatal("the daemon has exited")
		default:
		}
		all, _ := mounts.List()
		return slices.ContainsFunc(all, func(mount mounts.Mount) bool { return mount.Dir == m.Dir })
	})
	return m
}

// Kill kills the daemon, and returns when it is gone.
func (m *Mount) Kill() {
	_ = unix.Kill(m.PID, unix.SIGKILL)
	<-m.exited
}
