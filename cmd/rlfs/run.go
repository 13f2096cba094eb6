package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/hosting"
	"github.com/rlfs/rlfs/rllock"
)

type runFlags struct {
	read, nonblock, fair, mirror bool
	span, timeout                string
}

func runCommand() *cobra.Command {
	r := &runFlags{}
	cmd := &cobra.Command{
		Use:   "run [flags] FILE -- COMMAND...",
		Short: "Run a command while holding a lock on a range",
		Long: `Lock a range of FILE, which is made if need be, and run COMMAND. It works on any
filesystem, without a mount. The lock lasts as long as COMMAND does, even if
rlfs is killed. It is a kernel lock too, so it excludes programs that use fcntl.

Signals are passed on. The exit status is COMMAND's, or 128 plus the signal that
ended it; 75 if the lock was not to be had; 126 or 127 if COMMAND could not be
run or found.`,
		Example: `  rlfs run --range 0+512 --timeout 5s accounts.dat -- ./post-interest`,
		RunE:    r.run,
	}
	f := cmd.Flags()
	f.BoolVarP(&r.read, "read", "r", false, "take a read lock, not a write lock")
	f.StringVar(&r.span, "range", "0+0", "the bytes to lock, as `START+LENGTH`; a length of 0 runs to the end")
	f.StringVarP(&r.timeout, "timeout", "w", "", "give up after `DURATION`, such as 500ms, or a number of seconds")
	f.BoolVarP(&r.nonblock, "nonblock", "n", false, "give up at once")
	f.BoolVar(&r.fair, "fair", false, "queue behind earlier waiters")
	f.BoolVar(&r.mirror, "mirror", true, "hold it as a kernel lock too; --mirror=off uses the table alone")
	return cmd
}

// parseOffset takes decimal, or hexadecimal after 0x. A leading 0 is not octal.
func parseOffset(s string) (int64, error) {
	base := 10
	if digits, hex := strings.CutPrefix(strings.ToLower(s), "0x"); hex {
		s, base = digits, 16
	}
	n, err := strconv.ParseUint(s, base, 63)
	return int64(n), err
}

func parseSpan(s string) (start, length int64, err error) {
	first, second, _ := strings.Cut(s, "+")
	start, err = parseOffset(strings.TrimSpace(first))
	if err == nil {
		length, err = parseOffset(strings.TrimSpace(second))
	}
	if err != nil || length > 0 && start+(length-1) < 0 {
		return 0, 0, usageError("bad range %q: use START+LENGTH, such as 4096+512, below 2^63", s)
	}
	return start, length, nil
}

// patience returns how long to wait, or a negative time for no limit.
func (r *runFlags) patience(cmd *cobra.Command) (time.Duration, error) {
	switch timed := cmd.Flags().Changed("timeout"); {
	case timed && r.nonblock:
		return 0, usageError("use --timeout or --nonblock, not both")
	case r.nonblock:
		return 0, nil
	case !timed:
		return -1, nil
	}
	d, err := time.ParseDuration(r.timeout)
	if _, notNumber := strconv.ParseFloat(r.timeout, 64); notNumber == nil {
		d, err = time.ParseDuration(r.timeout + "s")
	}
	if err != nil || d < 0 {
		return 0, usageError("bad timeout %q: use a time such as 500ms or 2m", r.timeout)
	}
	return d, nil
}

func (r *runFlags) run(cmd *cobra.Command, args []string) error {
	if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
		return usageError("usage: rlfs %s", cmd.Use)
	}
	start, length, err := parseSpan(r.span)
	if err != nil {
		return err
	}
	patience, err := r.patience(cmd)
	if err != nil {
		return err
	}
	child := exec.Command(args[1], args[2:]...)
	if child.Err != nil {
		return cannotRun(child.Err)
	}
	child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
	file, err := r.open(args[0])
	if err != nil {
		return err
	}
	defer file.Close()
	signals := make(chan os.Signal, 8)
	for _, s := range []os.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM} {
		if !signal.Ignored(s) { // under nohup, the command is to ignore it too
			signal.Notify(signals, s)
		}
	}
	locked := make(chan error, 1)
	go func() { locked <- r.lock(file, start, length, patience) }()
	select {
	case s := <-signals:
		_ = file.Close()
		_ = <-locked //nolint:staticcheck // only its end matters, which frees the table
		return exitError{status: exitSignalBase + int(s.(unix.Signal))}
	case err := <-locked:
		if err != nil {
			return err
		}
	}
	return supervise(child, file, signals)
}

func (r *runFlags) open(path string) (*rllock.File, error) {
	flags := os.O_RDWR
	if r.read {
		flags = os.O_RDONLY
	}
	file, err := rllock.Open(path, flags|os.O_CREATE|unix.O_NOCTTY|unix.O_NONBLOCK, 0o666)
	if err != nil {
		return nil, err
	}
	file.SetFair(r.fair)
	if r.mirror {
		return file, file.Mirror()
	}
	return file, nil
}

func (r *runFlags) lock(file *rllock.File, start, length int64, patience time.Duration) (err error) {
	lock, request := file.Lock, unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: length}
	if r.read {
		lock, request.Type = file.RLock, unix.F_RDLCK
	}
	switch ctx := context.Background(); {
	case patience < 0:
		err = lock(ctx, start, length)
	case patience > 0:
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		err = lock(ctx, start, length)
	default:
		err = file.Fcntl(unix.F_SETLK, &request)
	}
	var refusal *os.PathError
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return exitError{exitConflict, fmt.Errorf("%s: still locked after %v: see 'rlfs locks'", file.Name(), patience)}
	case errors.As(err, &refusal) && (errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EDEADLK)):
		return exitError{exitConflict, fmt.Errorf("%s: %w", file.Name(), refusal.Err)}
	}
	return err
}

func cannotRun(err error) error {
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, os.ErrNotExist) {
		return exitError{exitNotFound, err}
	}
	return exitError{exitCannotRun, err}
}

func supervise(child *exec.Cmd, file *rllock.File, signals <-chan os.Signal) error {
	err := rllock.Fork(child)
	if errors.Is(err, errors.ErrUnsupported) {
		err = file.Lend(hosting.Mount{}, child.Start)
	}
	if err != nil {
		return cannotRun(err)
	}
	go func() {
		for s := range signals {
			_ = child.Process.Signal(s)
		}
	}()
	if err := child.Wait(); child.ProcessState == nil {
		return err
	}
	status := child.ProcessState.Sys().(syscall.WaitStatus)
	if status.Signaled() {
		return exitError{status: exitSignalBase + int(status.Signal())}
	}
	return exitError{status: status.ExitStatus()}
}
