// Command rlfs mounts a filesystem on which byte-range locks survive close(),
// and shows who holds them. Run 'rlfs --help'.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/sys/text"
	"github.com/rlfs/rlfs/internal/tracer"
)

// The exit statuses. 'rlfs run' otherwise exits as its command does.
const (
	exitFailure    = 1
	exitUsage      = 2
	exitConflict   = 75 // EX_TEMPFAIL
	exitCannotRun  = 126
	exitNotFound   = 127
	exitSignalBase = 128
)

// exitError carries a status other than exitFailure. Without err, nothing is printed.
type exitError struct {
	status int
	err    error
}

func (e exitError) Error() string { return fmt.Sprint(e.err) }

func usageError(format string, args ...any) error {
	return exitError{exitUsage, fmt.Errorf(format, args...)}
}

// extraCommands has the commands that build tags add.
var extraCommands []func() *cobra.Command

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "rlfs",
		Short: "Byte-range locks that survive close()",
		Long: `rlfs is a passthrough filesystem on which fcntl locks belong to the open file
description, so closing another descriptor of a file no longer drops them.

For fstab lines of type fuse.rlfs, 'rlfs SOURCE DIR -o OPTIONS' is 'rlfs mount'.

RL_SHM_PREFIX (default rl) names the set of lock tables that a command uses.
RL_SHM_GROUP shares new tables with a group, and not only with a file's writers.`,
		Version: buildVersion(), SilenceErrors: true, SilenceUsage: true, DisableAutoGenTag: true,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usageError("unknown command %q: see 'rlfs --help'", args[0])
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return usageError("%w: see '%s --help'", err, cmd.CommandPath())
	})
	root.AddCommand(checkCommand(), auditCommand(), protectCommand(), mountCommand(), unmountCommand(), statusCommand(), restartCommand(), runCommand(), locksCommand(), watchCommand(), doctorCommand(), gcCommand())
	for _, command := range extraCommands {
		root.AddCommand(command())
	}
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	widenSwitches(root)
	return root
}

// between accepts from least to most arguments.
func between(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return usageError("usage: %s", cmd.UseLine())
		}
		return nil
	}
}

// withMountHelperForm recognizes how mount(8) calls a FUSE program: SOURCE DIR -o OPTIONS.
func withMountHelperForm(root *cobra.Command, args []string) []string {
	if len(args) < 2 || strings.HasPrefix(args[0], "-") || !strings.Contains(args[0], "/") && !slices.Contains(args, "-o") {
		return args
	}
	root.InitDefaultHelpCmd()
	if cmd, _, _ := root.Find(args[:1]); cmd != root || args[0] == "completion" || strings.HasPrefix(args[0], "__complete") {
		return args
	}
	return append([]string{"mount"}, args...)
}

func warn(err error) { fmt.Fprintln(os.Stderr, "rlfs:", text.Line(err.Error())) }

// argsKey finds in a command's context its arguments, as they were parsed.
type argsKey struct{}

func execute(root *cobra.Command, args []string) error {
	args = withMountHelperForm(root, args)
	cmd, rest, _ := root.Find(args)
	if cmd.Flags().Lookup("mandatory") != nil { // it takes the flags of a mount
		var err error
		if rest, err = joinValues(cmd.Flags(), rest); err != nil {
			return err
		}
		args = append([]string{cmd.Name()}, rest...)
	}
	root.SetArgs(args)
	return root.ExecuteContext(context.WithValue(context.Background(), argsKey{}, rest))
}

// runRole runs the part that this process was started for.
func runRole() error {
	if resume := keeper.Resumed(); resume != nil {
		return runKeeper(resume)
	}
	if link := keeper.Linked(); link != nil {
		link.Exit(serve(link))
	} else if slices.Equal(os.Args[1:], []string{keeper.CheckFlag}) {
		_, err := fmt.Print(keeper.CheckAnswer())
		return err
	} else if slices.Equal(os.Args[1:], []string{tracer.Flag}) {
		return tracer.Serve()
	} else if len(os.Args) > 5 && os.Args[1] == auditedFlag {
		return becomeAudited(os.Args[2:])
	}
	return execute(rootCommand(), os.Args[1:])
}

func main() {
	err := runRole()
	if err == nil {
		return
	}
	exit := exitError{exitFailure, err}
	errors.As(err, &exit)
	if exit.err != nil {
		warn(exit.err)
	}
	os.Exit(exit.status)
}
