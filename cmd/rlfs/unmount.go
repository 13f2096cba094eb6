package main

import (
	"github.com/spf13/cobra"

	"github.com/rlfs/rlfs/fs"
)

func unmountCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "unmount DIR",
		Aliases: []string{"umount"},
		Short:   "Unmount, or say who is using the mount",
		Long: `Unmount the rlfs mount at DIR, also if its daemon has died. The files stay in
the source as plain files. A busy mount stays, and its users are named.`,
		Args:              between(1, 1),
		RunE:              func(_ *cobra.Command, args []string) error { return fs.Unmount(args[0]) },
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
	}
}
