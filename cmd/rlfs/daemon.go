package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs"
	"github.com/rlfs/rlfs/shm"
)

// A daemon in the background is this program run again, with a pipe to its
// launcher. It writes mounted or an error there, and closes it.
const (
	launchedVar = "RLFS_LAUNCHED"
	launchFD    = 3
	mounted     = "\x00"
	separator   = "\x00\x00" // ends each warning before that
)

// launcher returns the pipe, if this process is such a daemon.
func launcher() *os.File {
	if os.Getenv(launchedVar) == "" {
		return nil
	}
	_ = os.Unsetenv(launchedVar)
	unix.CloseOnExec(launchFD)
	return os.NewFile(launchFD, "launcher")
}

// launch starts the daemon, and returns when it has mounted or failed.
func launch() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	// A daemon that kept its caller's descriptors would keep pipes open and locks held.
	_ = unix.CloseRange(3, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC)
	ours, theirs, err := os.Pipe()
	if err != nil {
		return err
	}
	cmd := exec.Command(self, os.Args[1:]...)
	cmd.Env, cmd.ExtraFiles = append(os.Environ(), launchedVar+"=1"), []*os.File{theirs}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := errors.Join(cmd.Start(), theirs.Close()); err != nil {
		return err
	}
	answer, _ := io.ReadAll(ours)
	if warning, ok := strings.CutSuffix(string(answer), mounted); ok {
		for line := range strings.SplitSeq(warning, separator) {
			if line != "" {
				warn(errors.New(line))
			}
		}
		return nil
	}
	if err := cmd.Wait(); len(answer) == 0 {
		return fmt.Errorf("the daemon ended before it had mounted (%w): try --foreground", err)
	}
	return errors.New(string(answer))
}

// serve mounts and stays until the mount ends. parent is nil in the foreground.
func (m *mountFlags) serve(level slog.Level, parent *os.File) error {
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM)
	signal.Ignore(unix.SIGHUP, unix.SIGPIPE) // a lost terminal or log reader must not kill a mount
	server, err := m.start(level, parent)
	if parent != nil {
		if err != nil {
			fmt.Fprint(parent, err)
			return err
		}
		for _, warning := range server.Warnings() {
			fmt.Fprint(parent, warning, separator)
		}
		fmt.Fprint(parent, mounted)
		_ = parent.Close()
	}
	if err != nil {
		return err
	}
	log := m.options.Logger
	log.Info("mounted", "source", server.Source(), "dir", server.Dir(), "pid", os.Getpid())
	_, _ = daemon.SdNotify(false, daemon.SdNotifyReady)
	go collectAll()
	select {
	case <-server.Done():
	case <-signals:
		_, _ = daemon.SdNotify(false, daemon.SdNotifyStopping)
		if err := stop(server, log, signals); err != nil {
			return err
		}
	}
	log.Info("unmounted", "dir", server.Dir())
	return nil
}

func (m *mountFlags) start(level slog.Level, parent *os.File) (*fs.Server, error) {
	var err error
	if m.options.Logger, err = newLogger(level, m.logFile, parent); err != nil {
		return nil, err
	}
	metrics, err := listenForMetrics(m.metrics, &m.options)
	if err != nil {
		return nil, err
	}
	raiseFileLimit()
	server, err := fs.Mount(m.options)
	if err != nil {
		return nil, err
	}
	metrics.serve(server)
	_ = os.Chdir("/") // so as to keep no other filesystem busy
	return server, nil
}

// raiseFileLimit matters because each file that is open on the mount is open in the daemon.
func raiseFileLimit() {
	data, _ := os.ReadFile("/proc/sys/fs/nr_open")
	if most, err := strconv.ParseUint(strings.TrimSpace(string(data)), 10, 64); err == nil {
		// Without CAP_SYS_RESOURCE this fails, and the hard limit stands.
		_ = unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: most, Max: most})
	}
}

// collectAll removes the tables that earlier daemons and programs left.
func collectAll() {
	keys, _ := tableKeys()
	for _, key := range keys {
		if !shm.InUse(key) {
			_, _ = shm.Collect(key, false)
		}
	}
}

// stop unmounts. A busy mount over its own source stays until it is free: to
// detach it would let newcomers at the files beneath, past the locks still held.
func stop(server *fs.Server, log *slog.Logger, signals <-chan os.Signal) error {
	var retry <-chan time.Time
	if err := server.Unmount(false); err != nil {
		log.Warn("the mount will end when it is free; signal again to end the daemon now", "reason", err.Error())
		if server.Source() == server.Dir() || server.Unmount(true) != nil {
			retry = time.Tick(250 * time.Millisecond)
		}
	}
	for {
		select {
		case <-server.Done():
			return nil
		case <-retry:
			_ = server.Unmount(false)
		case <-signals:
			// One kill can arrive twice, directly and through the process group.
			select {
			case <-server.Done():
				return nil
			case <-time.After(time.Second):
				return fmt.Errorf("%s: stopped while in use: locks last while their takers live; run 'rlfs unmount' or 'rlfs mount' on it", server.Dir())
			}
		}
	}
}
