package main

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/proc"
)

func restartCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "restart DIR",
		Short: "Replace a mount's daemon with the installed binary, while it is in use",
		Long: `Replace the keeper and the server of the mount at DIR with the binary that is now
at the path by which it was mounted. Programs see a pause: their files, locks and
waits carry on. If that binary cannot take over, the old one goes on serving.`,
		Args: between(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			if err := restart(args[0]); err != nil {
				return fmt.Errorf("restart %s: %w", args[0], err)
			}
			return nil
		},
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
	}
}

func restart(dir string) error {
	dir, err := proc.Resolve(filepath.Clean(dir))
	if err != nil {
		return err
	}
	mount, err := door.MountAt(dir)
	if err != nil {
		return err
	} else if mount == nil {
		return errors.New("not an rlfs mount: see 'rlfs status'")
	}
	mounts, _ := door.Mounts()
	err = keeper.Restart(outermost(append(mounts, *mount), *mount))
	if !errors.Is(err, keeper.ErrNoKeeper) {
		return err
	} else if mount.Probe().Health == door.Dead {
		return errors.New("its daemon is gone: repeat its 'rlfs mount' command")
	}
	return fmt.Errorf("%w within reach (it was mounted by rlfs 0.1.0, by a program that embeds rlfs, or in another network namespace): "+
		"stop the programs that use it, run 'rlfs unmount' on it, and mount it again", err)
}
