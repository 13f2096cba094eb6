package main

import (
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/cmd/rlfs/internal/ignored"
	"github.com/rlfs/rlfs/internal/daemon/auditor/feed"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sandbox"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// exitFindings is the status of Go's race detector.
const exitFindings = 66

type auditFlags struct {
	*mountFlags
	jsonFile string
	abort    bool
	accept   []string
}

func auditCommand() *cobra.Command {
	a := &auditFlags{mountFlags: newMountFlags()}
	cmd := &cobra.Command{
		Use:   "audit [flags] DIR... -- COMMAND...",
		Short: "Find the close() that would drop a lock on a plain disk",
		Long: `Run COMMAND as 'rlfs protect' does, and report what would have gone wrong in each
DIR on a plain disk. Findings go to standard error as they happen. The kinds are:

  close          a process closed a descriptor of a file on which it had an
                 fcntl lock, and still needed the lock
  sqlite-copies  two copies of SQLite in one process used one database
  replaced       a locked file was removed or renamed over, and a second holder
                 locked the new file of that name

With --abort, a thread that makes such a close gets SIGABRT inside it, so that
its runtime, a core file or a debugger shows the line. That cannot wait to see
whether the lock is needed. For Python, set PYTHONFAULTHANDLER=1.

The status is 66 if there are findings that are not accepted, and otherwise as
for 'rlfs protect'.`,
		Example: `  rlfs audit data -- pytest
  rlfs audit --json report.json --accept 'close:*.pid' data -- make test`,
		RunE: a.run,
	}
	f := cmd.Flags()
	f.StringVar(&a.jsonFile, "json", "", "write the findings to `FILE`, even if there are none")
	f.BoolVar(&a.abort, "abort", false, "send SIGABRT to a thread whose close would drop a lock")
	f.StringArrayVar(&a.accept, "accept", nil, "let known findings pass: `KIND:GLOB`, where a GLOB without a slash matches a file's name; repeatable")
	a.addProtectFlags(cmd)
	return cmd
}

func (a *auditFlags) run(cmd *cobra.Command, args []string) error {
	dirs, command, err := a.interpretProtect(cmd, args)
	if err != nil {
		return err
	}
	cwd, _ := unix.Getwd() // without one, paths are shown whole
	request := feed.Request{Abort: a.abort}
	for _, written := range a.accept {
		rule, err := findings.ParseRule(written, cwd)
		if err != nil {
			return exitError{exitUsage, err}
		}
		request.Accept = append(request.Accept, rule)
	}
	// The file is emptied, so that an audit which is killed leaves no earlier result.
	if cmd.Flags().Changed("json") {
		if err := os.WriteFile(a.jsonFile, nil, 0o666); err != nil {
			return exitError{exitUnprotected, fmt.Errorf("cannot write the report: %w", err)}
		}
	}

	inherited := ignored.Restore()
	// The copies stay open here, so that the command joins the very mounts that are watched.
	serving, _, err := a.protectDirs(dirs, cmd.Flags())
	if err != nil {
		return err
	}
	report := &findings.Report{Out: os.Stderr, Cwd: cwd, Aborts: a.abort}
	var watches []*feed.Watch
	for _, mount := range serving {
		watch, err := feed.Start(mount, request, report.Add)
		if err != nil {
			return exitError{exitUnprotected, fmt.Errorf("audit %s: %w", mount.Dir, err)}
		}
		watches = append(watches, watch)
	}

	result := runProtected(dirs, command, signalsToPass(inherited))
	for i, watch := range watches {
		if err := watch.Finish(); err != nil {
			report.Incomplete = true
			warn(fmt.Errorf("audit %s: %w", serving[i].Dir, err))
		}
	}
	report.Summarize()
	if a.jsonFile != "" {
		if err := os.WriteFile(a.jsonFile, report.JSON(), 0o666); err != nil {
			return exitError{exitUnprotected, fmt.Errorf("cannot write the report: %w", err)}
		}
	}
	if report.Fails() {
		return exitError{status: exitFindings}
	}
	return result
}

// runProtected runs a command under 'rlfs protect', as a child, and returns its status.
func runProtected(dirs []string, command sandbox.Command, signals <-chan os.Signal) error {
	// A server reports on this process's descendants, and an orphan has to stay one.
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return exitError{exitUnprotected, err}
	}
	child := exec.Command("/proc/self/exe", slices.Concat([]string{"protect"}, dirs, []string{"--"}, command.Args)...)
	child.Args[0] = os.Args[0]
	child.Env = command.Env
	child.Stdin = os.Stdin
	child.Stdout = os.Stdout
	child.Stderr = os.Stderr
	ended := make(chan os.Signal, 1)
	signal.Notify(ended, unix.SIGCHLD)
	if err := child.Start(); err != nil {
		return exitError{exitUnprotected, err}
	}
	go reapOrphans(ended, child.Process.Pid)
	return await(child, signals)
}

// reapOrphans collects each child that has ended, other than the command.
func reapOrphans(ended <-chan os.Signal, command int) {
	for range ended {
		for _, thread := range proc.Numbers("/proc/self/task") {
			children, _ := os.ReadFile(fmt.Sprintf("/proc/self/task/%d/children", thread)) // a thread may have ended
			for word := range strings.FieldsSeq(string(children)) {
				if pid, _ := strconv.Atoi(word); pid > 0 && pid != command {
					_, _ = unix.Wait4(pid, nil, unix.WNOHANG, nil)
				}
			}
		}
	}
}
