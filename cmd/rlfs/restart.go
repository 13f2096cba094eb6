package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

func restartCommand() *cobra.Command {
	var all bool
	cmd := &cobra.Command{
		Use:   "restart {DIR | --all}",
		Short: "Replace a mount's daemon with the installed binary, while it is in use",
		Long: `Replace the keeper and the server of the mount at DIR with the binary that is now
at the path by which it was mounted. Programs see a pause: their files, locks and
waits carry on. If that binary cannot take over, the old one goes on serving.`,
		Args: between(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if all == (len(args) == 1) {
				return usageError("usage: %s", cmd.UseLine())
			}
			if all {
				return restartAll()
			}
			if err := restartAt(args[0]); err != nil {
				return fmt.Errorf("restart %s: %w", args[0], err)
			}
			return nil
		},
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
	}
	cmd.Flags().BoolVar(&all, "all", false, "restart every mount that this user may")
	return cmd
}

func restartAll() error {
	all, failure := outermostMounts()
	for _, mount := range all {
		if os.Geteuid() != 0 && os.Geteuid() != mount.UID {
			continue
		}
		if err := restart(mount); err != nil {
			warn(fmt.Errorf("restart %s: %w", mount.Dir, err))
			failure = exitError{status: exitFailure}
		}
	}
	return failure
}

// restartAt restarts the mount at dir. If there is none, it restarts those of protected commands there.
func restartAt(dir string) error {
	mount, err := outermostAt(dir)
	if err == nil {
		return restart(mount)
	}
	path, _ := proc.Resolve(dir)
	private := slices.DeleteFunc(keeper.PrivateMounts(), func(m keeper.PrivateMount) bool { return m.Dir != path })
	if len(private) == 0 {
		return err
	}
	var failures []error
	for _, m := range private {
		failures = append(failures, restart(m.Mount))
	}
	return errors.Join(failures...)
}

// outermostAt returns the mount that was asked for, of which the one at dir may be a bind mount or an inner part.
func outermostAt(dir string) (mounts.Mount, error) {
	dir, err := proc.Resolve(dir)
	if err != nil {
		return mounts.Mount{}, err
	}
	mount, err := mounts.At(dir)
	if err != nil {
		return mounts.Mount{}, err
	}
	if mount == nil {
		return mounts.Mount{}, errors.New("not an rlfs mount: see 'rlfs status'")
	}
	all, _ := mounts.List()
	return outermost(append(all, *mount), *mount), nil
}

func restart(mount mounts.Mount) error {
	err := keeper.Restart(mount)
	if !errors.Is(err, keeper.ErrNoKeeper) {
		return err
	}
	if mount.Probe().State == mounts.Dead {
		return errors.New("its daemon is gone: repeat its 'rlfs mount' command")
	}
	return fmt.Errorf("%w within reach (it was mounted by rlfs 0.1.0, by a program that embeds rlfs, or in another network namespace): "+
		"stop the programs that use it, run 'rlfs unmount' on it, and mount it again", err)
}
