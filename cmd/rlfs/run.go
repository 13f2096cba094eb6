package main

import (
	"cmp"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rlfs/rlfs/cmd/rlfs/internal/ignored"
)

type runFlags struct {
	read, nonblock, fair, mirror, closes, flock bool
	span, timeout, script                       string
	conflictStatus                              int
}

func runCommand() *cobra.Command {
	r := &runFlags{}
	cmd := &cobra.Command{
		Use:   "run [flags] FILE {[--] COMMAND... | -c TEXT}",
		Short: "Run a command while holding a lock on a range",
		Long: `Lock a range of FILE, which is made if need be, and run COMMAND. It works on any
filesystem, without a mount. The lock lasts as long as COMMAND, or any process
that it leaves behind, even if rlfs is killed. With -o it lasts as long as rlfs.
It is a kernel lock too, so it excludes programs that use fcntl. If FILE has been
removed or replaced by the time that the lock is granted, the new FILE is locked.

flock(1) takes another kind of lock, which this one does not meet. While some jobs
still use it, give the others --flock, which takes that lock on the whole file as
well. FILE then need only be readable, though the range then gets a read lock.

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
	f.BoolVar(&r.flock, "flock", false, "take flock(1)'s lock as well, so that jobs which use that are excluded too")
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
	signals := signalsToPass(inherited)
	l := &runLock{runFlags: r, path: args[0], start: start, length: length, patience: patience}
	defer l.release()
	if err := l.takeUnlessSignalled(signals); err != nil {
		return err
	}
	if r.closes {
		return supervise(words, nil, signals)
	}
	l.letCommandInherit()
	return supervise(words, l.file, signals)
}
