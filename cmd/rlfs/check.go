package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/scan"
)

type checkFlags struct {
	scan.Options
	jsonFile  string
	rescueDir string
	quiet     bool
}

func checkCommand() *cobra.Command {
	c := &checkFlags{}
	cmd := &cobra.Command{
		Use:   "check [flags] [PATH...]",
		Short: "Say which running programs have a database in danger",
		Long: `Read /proc, and report the programs whose databases are in danger now: all, or
those at or under each PATH. It needs no mount, root or restart, takes no lock,
and changes nothing. It knows SQLite, LMDB, LevelDB, RocksDB, Lucene and DuckDB.

  unlocked       a process has a database open, and has lost its lock on it
  removed        its database or WAL has been removed or replaced
  split          two processes use one database with different WALs
  sqlite-copies  one process has a database open through two copies of SQLite
  replaced       two processes hold locks on different files of one name

A restart loses the commits that only a removed WAL has. --rescue saves them
first, while the program goes on.

The status is 66 if there are findings, 0 if there are none in what could be
seen, and 1 if a PID or PATH could not be seen or a rescue has failed.`,
		Example: `  rlfs check
  rlfs check --rescue saved /srv/app/app.db`,
		RunE: c.run,
	}
	f := cmd.Flags()
	f.IntSliceVarP(&c.PIDs, "pid", "p", nil, "report only on process `PID`; repeatable")
	f.StringVar(&c.jsonFile, "json", "", "write the report to `FILE` too, or with - to standard output instead of the text")
	f.StringVar(&c.rescueDir, "rescue", "", "copy each SQLite database with a removed or a second WAL into `DIR`")
	f.BoolVarP(&c.quiet, "quiet", "q", false, "print only findings, and so nothing if there are none")
	return cmd
}

func (c *checkFlags) run(cmd *cobra.Command, paths []string) error {
	for _, name := range []string{"json", "rescue"} {
		if flag := cmd.Flags().Lookup(name); flag.Changed && flag.Value.String() == "" {
			return usageError("--%s needs a path", name)
		}
	}
	if err := checkReportFile(c.jsonFile); err != nil {
		return exitError{exitUsage, err}
	}
	c.Paths = paths
	result, err := scan.Run(c.Options)
	if err != nil {
		return err
	}
	if c.rescueDir != "" {
		result.Copies = result.Rescue(c.rescueDir)
	}
	if err := c.print(result); err != nil {
		return err
	}
	switch {
	case slices.ContainsFunc(result.Copies, func(made findings.Copy) bool { return made.Error != "" }):
		return errors.New("not every database has a consistent copy")
	case result.Count() > 0:
		return exitError{status: exitFindings}
	case len(c.PIDs)+len(paths) > 0 && result.Databases > 0 && len(result.Unknown) == result.Databases:
		return errors.New("the locks of what was asked for could not be read: on an rlfs mount, run this as the user who mounted it")
	}
	return nil
}

func (c *checkFlags) print(result *scan.Result) error {
	if c.jsonFile == "-" {
		_, err := os.Stdout.Write(result.JSON())
		return err
	}
	report := result.Text(c.quiet)
	if c.rescueDir != "" && len(result.Copies) == 0 && !c.quiet {
		report += "Nothing was copied, since no database that was seen has a removed or a second WAL.\n"
	}
	if _, err := os.Stdout.WriteString(report); err != nil || c.jsonFile == "" {
		return err
	}
	if err := os.WriteFile(c.jsonFile, result.JSON(), 0o666); err != nil {
		return fmt.Errorf("cannot write the report: %w", err)
	}
	return nil
}

// checkReportFile refuses to write a report over a file that is none. 'rlfs locks --json' takes no
// value, so a user may well put a database after that flag.
func checkReportFile(name string) error {
	if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() || strings.HasPrefix(name, "/dev/") {
		return nil
	}
	file, err := os.Open(name)
	if err != nil {
		return nil // the write has its own error, if any
	}
	defer file.Close()
	head := make([]byte, 512)
	size, _ := file.Read(head)
	if bytes.IndexByte(head[:size], 0) >= 0 {
		return fmt.Errorf("the report would overwrite %s, which is not text: give the flag a name for the report", name)
	}
	return nil
}

// dangerNotice returns a pointer to 'rlfs check' if that would find something, and otherwise nil.
func dangerNotice(options scan.Options) error {
	result, err := scan.Run(options)
	if err != nil || result.Count() == 0 {
		return nil // whoever asks has its own errors for a bad path or pid
	}
	return errors.New("a running program has a database or a lock in danger: see 'rlfs check'")
}
