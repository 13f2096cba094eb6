package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/cmd/rlfs/internal/ignored"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/rllock"
)

type runFlags struct {
	read, nonblock, fair, mirror, closes bool
	span, timeout, script                string
	conflictStatus                       int
}

func runCommand() *cobra.Command {
	r := &runFlags{}
	cmd := &cobra.Command{
		Use:   "run [flags] FILE {[--] COMMAND... | -c TEXT}",
		Short: "Run a command while holding a lock on a range",
		Long: `Lock a range of FILE, which is made if need be, and run COMMAND. It works on any
filesystem, without a mount. The lock lasts as long as COMMAND, or any process
that it leaves behind, even if rlfs is killed. With -o it lasts as long as rlfs.
It is a kernel lock too, so it excludes programs that use fcntl.

START and LENGTH are decimal, or hexadecimal after 0x. A decimal may end in K, M,
G, T, P or E, alone or with iB for powers of 1024, or with B for powers of 1000.

The flags of flock(1) that apply have its spellings. Use flock(1) itself to lock
a directory, a descriptor, or the script that is to be run.

Signals are passed on. The exit status is COMMAND's, or 128 plus the signal that
ended it; 75, or that of -E, if the lock was not to be had; 126 or 127 if COMMAND
could not be run or found.`,
		Example: `  rlfs run --range 0+512 --timeout 5s accounts.dat ./post-interest
  rlfs run -sn --range 4k+1M accounts.dat -c 'cksum accounts.dat >sum'`,
		RunE: r.run,
	}
	f := cmd.Flags()
	f.SetInterspersed(false)
	f.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(cmp.Or(map[string]string{"nb": "nonblock", "nonblocking": "nonblock", "wait": "timeout"}[name], name))
	})
	f.BoolVarP(&r.read, "read", "r", false, "take a read lock, not a write lock")
	f.BoolVarP(&r.read, "shared", "s", false, "the same as --read")
	f.VarPF(opposite{&r.read}, "exclusive", "x", "take a write lock, as is the default").NoOptDefVal = "true"
	f.VarPF(opposite{&r.read}, "write", "e", "the same as --exclusive").NoOptDefVal = "true"
	f.StringVarP(&r.script, "command", "c", "", "run `TEXT` with $SHELL, or else /bin/sh")
	f.IntVarP(&r.conflictStatus, "conflict-exit-code", "E", exitConflict, "exit with `STATUS` if the lock is not to be had; with 0, say nothing")
	f.StringVar(&r.span, "range", "0+0", "the bytes to lock, as `START+LENGTH`; a length of 0 runs to the end")
	f.StringVarP(&r.timeout, "timeout", "w", "", "give up after `DURATION`, such as 500ms, or a number of seconds")
	f.BoolVarP(&r.nonblock, "nonblock", "n", false, "give up at once")
	f.BoolVarP(&r.closes, "close", "o", false, "keep the lock from the command, so that no process which it leaves behind holds it")
	f.BoolVar(&r.fair, "fair", false, "queue behind earlier waiters")
	f.BoolVar(&r.mirror, "mirror", true, "hold it as a kernel lock too; --mirror=off uses the table alone")
	return cmd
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

// command parses what follows FILE: more flags, and then the command.
func (r *runFlags) command(cmd *cobra.Command, args []string) ([]string, error) {
	f := cmd.Flags()
	if len(args) == 0 {
		return nil, usageError("usage: rlfs %s", cmd.Use)
	}
	if err := f.Parse(args[1:]); err != nil {
		return nil, cmd.FlagErrorFunc()(cmd, err)
	}
	if help, _ := f.GetBool("help"); help {
		return nil, pflag.ErrHelp
	}
	words := f.Args()
	if f.ArgsLenAtDash() < 0 && slices.Index(words, "--") == 1 && (isSwitchWord(args[0]) || isSwitchWord(words[0])) {
		return nil, usageError("a switch takes its value after =, as in --mirror=off")
	}
	switch scripted := f.Changed("command"); {
	case scripted && len(words) == 0:
		return []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh"), "-c", r.script}, nil
	case scripted:
		return nil, usageError("-c takes one argument: quote the whole command")
	case len(words) > 0:
		return words, nil
	case strings.Trim(args[0], "0123456789") == "":
		return nil, usageError("usage: rlfs %s; to lock a descriptor, use flock(1)", cmd.Use)
	}
	return nil, usageError("usage: rlfs %s", cmd.Use)
}

func (r *runFlags) run(cmd *cobra.Command, args []string) error {
	words, err := r.command(cmd, args)
	if err != nil {
		return err
	}
	if r.conflictStatus < 0 || r.conflictStatus > 255 {
		return usageError("bad exit status %d: use 0 to 255", r.conflictStatus)
	}
	start, length, err := parseSpan(r.span)
	if err != nil {
		return err
	}
	patience, err := r.patience(cmd)
	if err != nil {
		return err
	}
	if err := exec.Command(words[0]).Err; err != nil {
		return cannotRun(err)
	}
	inherited := ignored.Restore() // it forks, and so comes before there is a descriptor to copy
	file, err := r.open(args[0])
	if err != nil {
		return err
	}
	defer file.Close()

	signals := signalsToPass(inherited)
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
	if r.closes {
		return supervise(words, nil, signals)
	}
	return supervise(words, file, signals)
}

func (r *runFlags) open(path string) (*rllock.File, error) {
	flags := os.O_RDWR
	if r.read {
		flags = os.O_RDONLY
	}
	// In a sticky directory, fs.protected_regular refuses O_CREAT on another user's file.
	flags |= unix.O_NOCTTY | unix.O_NONBLOCK
	file, err := rllock.Open(path, flags, 0)
	if errors.Is(err, unix.ENOENT) {
		file, err = rllock.Open(path, flags|os.O_CREATE, 0o666)
		if errors.Is(err, unix.EACCES) && !proc.Missing(path) { // another user has just made it
			file, err = rllock.Open(path, flags, 0)
		}
	}
	if info, _ := file.Stat(); info != nil && info.IsDir() {
		_ = file.Close()
		err = &os.PathError{Op: "open", Path: path, Err: unix.EISDIR}
	}
	if err != nil {
		return nil, pointToFlock(err)
	}
	file.SetFair(r.fair)
	if r.mirror {
		return file, file.Mirror()
	}
	return file, nil
}

func (r *runFlags) lock(file *rllock.File, start, length int64, patience time.Duration) (err error) {
	lock := file.Lock
	request := unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: length}
	if r.read {
		lock = file.RLock
		request.Type = unix.F_RDLCK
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
	var ended *rllock.WaitError
	switch {
	case errors.As(err, &ended) && ended.Holder != nil:
		return r.conflict(fmt.Errorf("%s: still locked after %v: %v", file.Name(), patience, ended.Holder))
	case ended != nil:
		return r.conflict(fmt.Errorf("%s: still locked after %v: see 'rlfs locks'", file.Name(), patience))
	case errors.As(err, &refusal) && (errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EDEADLK)):
		return r.conflict(fmt.Errorf("%s: %w", file.Name(), refusal.Err))
	}
	return err
}

func (r *runFlags) conflict(err error) error {
	if r.conflictStatus == 0 {
		err = nil
	}
	return exitError{r.conflictStatus, err}
}

func pointToFlock(err error) error {
	switch {
	case errors.Is(err, unix.EISDIR):
		return fmt.Errorf("%w: a directory has no ranges: lock it with flock(1)", err)
	case errors.Is(err, unix.ETXTBSY):
		return fmt.Errorf("%w: a write lock opens its file for writing, and such a file cannot be run: lock another file, or use flock(1)", err)
	}
	return err
}
