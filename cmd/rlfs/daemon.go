package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon"
	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/sandbox"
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
	cmd.Args[0] = os.Args[0] // the name that an upgrade goes by
	cmd.Env = append(os.Environ(), launchedVar+"=1")
	cmd.ExtraFiles = []*os.File{theirs}
	if sandbox.IsDaemon() {
		brokers, err := sandbox.Prepare()
		if err != nil {
			return err
		}
		cmd.ExtraFiles = append(cmd.ExtraFiles, brokers...)
	}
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

// keep mounts and stays until the mount ends. parent is nil in the foreground.
func (m *mountFlags) keep(level slog.Level, parent *os.File) (err error) {
	job := keeper.Job{Args: m.args, Logging: keeper.Logging{Level: level}}
	var warnings []string
	tellLauncher := func(more []string) {
		if parent != nil {
			fmt.Fprint(parent, strings.Join(append(append(warnings, more...), mounted), separator))
			_ = parent.Close()
		}
	}
	defer func() {
		if err != nil && parent != nil {
			fmt.Fprint(parent, err)
		}
	}()
	if warnings, err = chooseLog(&job, m.logFile, parent != nil); err != nil {
		return err
	}
	defer job.Log.Close()
	if job.Metrics, err = listenForMetrics(m.metrics, newLogger(job.Logging, job.Log)); err != nil {
		return err
	}
	return runKeeper(func(newLogger func(keeper.Logging, *os.File) *slog.Logger, ready func()) error {
		job.Ready = func(more []string) {
			ready()
			tellLauncher(more)
		}
		return keeper.Run(job, newLogger)
	})
}

// runKeeper runs a keeper, new or resumed, and for a private mount its broker too. keep calls ready
// once the mount works.
func runKeeper(keep func(newLogger func(keeper.Logging, *os.File) *slog.Logger, ready func()) error) error {
	var log atomic.Pointer[slog.Logger] // a remount replaces it
	newLogger := func(logging keeper.Logging, file *os.File) *slog.Logger {
		logger := keeperLogger(logging, file)
		log.Store(logger)
		return logger
	}
	if !sandbox.IsDaemon() {
		return clearAway(keep(newLogger, func() {}))
	}
	broker := &sandbox.Broker{Log: log.Load}
	err := keep(newLogger, func() { go broker.Run() })
	if err == nil {
		broker.Unmounted()
	}
	return clearAway(err)
}

// clearAway unmounts what a keeper has given up, unless it is in use: its users may still hold locks.
func clearAway(err error) error {
	if given := (keeper.GivenUpError{}); errors.As(err, &given) {
		daemon.Clear(given.Mount)
	}
	return err
}
