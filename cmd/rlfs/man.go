//go:build man

package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// The generator is behind a tag so that the installed program does not carry it.
func init() {
	extraCommands = append(extraCommands, func() *cobra.Command {
		return &cobra.Command{
			Use: "man DIR", Short: "Write the manual pages", Hidden: true, Args: between(1, 1),
			RunE: func(cmd *cobra.Command, args []string) error {
				return doc.GenManTree(cmd.Root(), &doc.GenManHeader{Section: "1", Source: "rlfs " + version, Manual: "rlfs manual"}, args[0])
			},
		}
	})
}
