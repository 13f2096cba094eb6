package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/shm"
)

// tableKeys lists the tables of this process's prefix, with its tables of waits.
func tableKeys() ([]shm.Key, error) {
	prefix, err := shm.Prefix()
	if err != nil {
		return nil, err
	}
	keys, err := shm.Keys()
	return slices.DeleteFunc(keys, func(key shm.Key) bool { return !key.Under(prefix) }), err
}

func gcCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "gc",
		Short: "Remove lock tables that nobody alive uses",
		Long: `Remove the tables, under $RL_SHM_PREFIX, that no living process uses. A table is
normally removed by its last user; one is left when that user is killed or exits
without closing its file. Tables of another format version, and objects that do
not begin as a table does, are left alone.`,
		Args: between(0, 0),
		RunE: func(*cobra.Command, []string) error {
			keys, err := tableKeys()
			if err != nil {
				return err
			}
			removed := 0
			for _, key := range keys {
				gone, err := shm.Collect(key, true)
				if gone {
					removed++
					fmt.Println("removed /dev/shm/" + key.String())
				} else if err != nil && !errors.Is(err, unix.EACCES) {
					warn(err)
				}
			}
			fmt.Printf("%d removed, %d kept\n", removed, len(keys)-removed)
			return nil
		},
	}
}
