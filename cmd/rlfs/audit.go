package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/rlfs/rlfs/cmd/rlfs/internal/ignored"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sandbox"
	"github.com/rlfs/rlfs/internal/tracer/auditor"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
)

// exitFindings is the status of Go's race detector.
const exitFindings = 66

type auditFlags struct {
	*mountFlags
	jsonFile, sarifFile         string
	abort, noMount, expectLocks bool
	stacks                      string
	accept, acceptFiles         []string
	// ofMount has the flags that only a mount knows.
	ofMount []*pflag.Flag
}

func auditCommand() *cobra.Command {
	a := &auditFlags{mountFlags: newMountFlags()}
	cmd := &cobra.Command{
		Use:   "audit [flags] [DIR...] -- COMMAND...",
		Short: "Run a command, and find the line that destroys its locks",
		Long: `Run COMMAND, and report what destroys its locks or its databases. Findings go to
standard error as they happen, each with its line of Python, JavaScript, Java,
Go, C, C++ or Rust. It needs no root and no mount, and works wherever strace does.

  close          a process closed a descriptor of a file on which it had an
                 fcntl lock, and still needed the lock
  sqlite-copies  two copies of SQLite in one process used one database
  forked         a WAL connection was used after it was carried across fork
  removed        a database, its WAL or its journal was removed while in use
  overwritten    a database was truncated while in use, as by cp
  opened-twice   one process opened an LMDB environment twice
  replaced       a lock file was removed, and two processes held its lock

With no DIR, COMMAND is traced and every file counts. It has the kernel's locks,
and suffers the damage. With --no-mount, only the files under each DIR count.
With DIR alone, COMMAND is not traced but runs as under 'rlfs protect', and
findings have no lines.

With --abort, a thread that makes such a close gets SIGABRT inside it, so that a
core file or its runtime shows the line. That cannot wait to see whether the
lock is needed.

The status is 66 if there are findings that are not accepted, 125 if the whole
run could not be watched, and otherwise that of COMMAND.`,
		Example: `  rlfs audit -- pytest
  rlfs audit --sarif audit.sarif --accept 'close@source:vendor/**' -- make test`,
		RunE: a.run,
	}
	a.addProtectFlags(cmd)
	f := cmd.Flags()
	f.VisitAll(func(flag *pflag.Flag) { a.ofMount = append(a.ofMount, flag) })
	f.StringVar(&a.jsonFile, "json", "", "write the findings to `FILE`, even if there are none")
	f.StringVar(&a.sarifFile, "sarif", "", "write them to `FILE` as SARIF, for a code review")
	f.BoolVar(&a.abort, "abort", false, "send SIGABRT to a thread whose close would drop a lock")
	f.BoolVar(&a.noMount, "no-mount", false, "trace the command, and count only the files under each DIR")
	f.BoolVar(&a.expectLocks, "expect-locks", false, "end with status 125 if no file was locked")
	f.StringVar(&a.stacks, "stacks", "on", "find each finding's line: `on|off`")
	f.StringArrayVar(&a.accept, "accept", nil, "let known findings pass: `KIND:GLOB` for a file, KIND@source:GLOB or KIND@function:GLOB; repeatable")
	f.StringArrayVar(&a.acceptFiles, "accept-file", nil, "read such rules from `FILE`, one a line; repeatable")
	return cmd
}

// A watch follows one run, by a tracer or by mounts.
type watch interface {
	// start starts the command.
	start(command sandbox.Command) (*auditedCommand, error)
	// finish follows its end, and completes the report.
	finish()
}

func (a *auditFlags) run(cmd *cobra.Command, args []string) error {
	cwd, _ := unix.Getwd() // without one, paths are shown whole
	report := &findings.Report{Out: os.Stderr, Cwd: cwd, IsTraced: a.noMount || cmd.ArgsLenAtDash() == 0}
	command, err := a.interpretAudit(cmd, args, report)
	if err != nil {
		return err
	}
	files, err := a.reportFiles(cmd.Flags())
	if err != nil {
		return err
	}

	inherited := ignored.Restore()
	var w watch = &tracedWatch{report: report, options: auditor.Options{Dirs: report.Dirs, Abort: a.abort, Stacks: a.stacks == "on", Accept: report.Rules}}
	if !report.IsTraced {
		if w, err = a.watchMounts(cmd.Flags(), report); err != nil {
			return err
		}
	}
	signals := signalsToPass(inherited)
	child, err := w.start(command)
	if err != nil {
		return exitError{exitUnprotected, err}
	}
	// An audit that is killed must leave no earlier result, and one whose command never ran must leave that alone.
	hasRun := child.whenRunning(files.empty)
	result := await(child.Cmd, signals)
	w.finish()
	var exit exitError
	if !hasRun() || !errors.As(result, &exit) {
		return result
	}
	report.Status = exit.status
	return a.conclude(report, files)
}

// interpretAudit checks the arguments, and puts the directories and the rules into the report.
func (a *auditFlags) interpretAudit(cmd *cobra.Command, args []string, report *findings.Report) (command sandbox.Command, err error) {
	if a.stacks != "on" && a.stacks != "off" {
		return command, usageError("--stacks is on or off, and not %q", a.stacks)
	}
	if report.Rules, err = a.rules(report.Cwd); err != nil {
		return command, exitError{exitUsage, err}
	}
	needsStacks := slices.ContainsFunc(report.Rules, func(rule findings.Rule) bool { return rule.By != findings.ByPath })
	if needsStacks && (!report.IsTraced || a.stacks == "off") {
		return command, usageError("a rule by source or function needs stacks: give no DIR, or --no-mount, and leave --stacks on")
	}
	if !report.IsTraced {
		report.Dirs, command, err = a.interpretProtect(cmd, args)
		return command, err
	}

	if index := slices.IndexFunc(a.ofMount, func(flag *pflag.Flag) bool { return flag.Changed }); index >= 0 {
		return command, usageError("--%s is for a mount: use 'rlfs audit DIR -- COMMAND'", a.ofMount[index].Name)
	}
	dirs, words, err := splitCommand(cmd, args)
	if err != nil {
		return command, err
	}
	if report.Dirs, err = resolveDirs(dirs, cmd.Name()); err != nil {
		return command, err
	}
	return findCommand(words, os.Environ())
}

func (a *auditFlags) rules(cwd string) (rules []findings.Rule, err error) {
	for _, written := range a.accept {
		rule, err := findings.ParseRule(written, cwd)
		if err != nil {
			return nil, err
		}
		rules = append(rules, rule)
	}
	for _, name := range a.acceptFiles {
		data, err := readSmallFile(name)
		if err != nil {
			return nil, fmt.Errorf("cannot read the rules: %w", err)
		}
		more, err := findings.ParseRules(data, cwd)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		rules = append(rules, more...)
	}
	return rules, nil
}

// readSmallFile reads a megabyte at most, so that a wrong name gets a quick error.
func readSmallFile(name string) ([]byte, error) {
	const most = 1 << 20
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, most+1))
	if len(data) > most {
		return nil, fmt.Errorf("%s is too large", name)
	}
	return data, err
}

// conclude prints the summary, writes the files and returns the status.
func (a *auditFlags) conclude(report *findings.Report, files reportFiles) error {
	report.Summarize()
	if err := files.write(report); err != nil {
		return exitError{exitUnprotected, fmt.Errorf("cannot write the report: %w", err)}
	}
	switch {
	case report.Fails():
		return exitError{status: exitFindings}
	case report.Incomplete:
		return exitError{status: exitUnprotected}
	case a.expectLocks && report.LockedFiles == 0:
		return exitError{exitUnprotected, errors.New("--expect-locks: the command locked no file that was watched")}
	}
	return exitError{status: report.Status}
}
