package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rlfs/rlfs/internal/daemon"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/mounts/usage"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

func unmountCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "unmount DIR",
		Aliases: []string{"umount"},
		Short:   "Unmount, or say who is using the mount",
		Long: `Unmount the rlfs mount at DIR, also if its daemon has died. The files stay in
the source as plain files. A busy mount stays, and its users are named. A mount
is busy, too, while a container uses it or has it as a volume.`,
		Args:              between(1, 1),
		RunE:              func(_ *cobra.Command, args []string) error { return unmount(args[0]) },
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
	}
}

func unmount(dir string) error {
	path, _ := proc.Resolve(dir) // daemon.Unmount reports what is wrong with it
	mount, _ := mounts.At(path)
	if mount == nil {
		return daemon.Unmount(dir)
	}
	before := usage.CopiesOf(mount.Dev)
	if err := daemon.Unmount(dir); err != nil || len(before) == 0 {
		return err
	}
	// An unmount propagates to some copies. If it has ended all, another filesystem may have the device number already.
	copies := slices.DeleteFunc(usage.CopiesOf(mount.Dev), func(c usage.Copy) bool { return !slices.Contains(before, c) })
	if len(copies) > 0 {
		warn(fmt.Errorf("%s is unmounted here, but its daemon stays for the copy in the mount namespace of %s: to end it, run 'nsenter -m -t %d rlfs unmount' on it",
			mount.Dir, usage.List(copies, 5), copies[0].PID))
	}
	return nil
}
