package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/rlfs/rlfs/cmd/rlfs/internal/report"
	"github.com/rlfs/rlfs/internal/scan"
)

func locksCommand() *cobra.Command {
	var pids []int
	var asJSON, asMap bool
	cmd := &cobra.Command{
		Use:   "locks [PATH...]",
		Short: "Show who holds each lock, and who waits for whom",
		Long: `List the holders and waiters of mounts and of the library: all of them, or those
of the files at or under each PATH. It needs no daemon and delays no locker.
Users other than root see only the tables that they may use.

A program that polls, as SQLite does, never waits. On a mount it is listed as
refused for 10 s, with the holder and a count. SQLite's ranges have their names.
A range is START+LENGTH, and a length of 0 runs to the end. The map gives each
stretch between two boundaries the same width, however many bytes it has.`,
		Example: `  rlfs locks /mnt/rl/app.db
  rlfs locks --pid 4242 --json`,
		RunE: func(_ *cobra.Command, paths []string) error {
			if asJSON && asMap {
				return usageError("use --json or --map, not both")
			}
			filter, err := report.NewFilter(paths, pids)
			if err != nil {
				return err
			}
			survey := report.Take(filter)
			switch screen := report.ScreenOf(os.Stdout); {
			case asJSON:
				err = survey.WriteJSON(os.Stdout)
			case asMap:
				_, err = os.Stdout.WriteString(survey.Map(screen))
			default:
				_, err = os.Stdout.WriteString(survey.Table(screen))
			}
			for _, problem := range survey.Problems {
				warn(problem)
			}
			if !asJSON {
				if notice := dangerNotice(scan.Options{PIDs: pids, Paths: paths}); notice != nil {
					warn(notice)
				}
			}
			if err == nil && survey.Faulty {
				return exitError{status: exitFailure}
			}
			return err
		},
	}
	addPIDFlag(cmd, &pids)
	cmd.Flags().BoolVar(&asJSON, "json", false, `print {"locks": [...]}`)
	cmd.Flags().BoolVar(&asMap, "map", false, "draw each file's ranges as bars, a row an owner")
	return cmd
}

func addPIDFlag(cmd *cobra.Command, pids *[]int) {
	cmd.Flags().IntSliceVarP(pids, "pid", "p", nil, "show only the locks and waits of process `PID`; repeatable")
}
