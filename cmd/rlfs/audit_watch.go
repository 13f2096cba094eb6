package main

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"

	"github.com/rlfs/rlfs/internal/daemon/auditor/feed"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sandbox"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/text"
	"github.com/rlfs/rlfs/internal/tracer"
	"github.com/rlfs/rlfs/internal/tracer/auditor"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
)

// A tracedWatch has a tracer.
type tracedWatch struct {
	report  *findings.Report
	options auditor.Options
	session *tracer.Session
}

func (w *tracedWatch) start(command sandbox.Command) (child *auditedCommand, err error) {
	if w.session, err = tracer.Start(); err != nil {
		return nil, err
	}
	if child, err = startAudited(command, w.session.PID(), nil); err != nil {
		return nil, err
	}
	// The first process of a container is left the orphans.
	if os.Getpid() == 1 {
		reapOrphans(child.Process.Pid, w.session.PID())
	}
	notice := func(line string) { fmt.Fprintln(os.Stderr, "rlfs audit: note:", text.Line(line)+".") }
	return child, child.attach(func() error { return w.session.Attach(child.Process.Pid, w.options, w.report.Add, notice) })
}

func (w *tracedWatch) finish() {
	summary := w.session.Finish()
	w.report.LockedFiles, w.report.LeftRunning = summary.LockedFiles, summary.LeftRunning
	w.report.Unwatched, w.report.Incomplete = summary.Unwatched, len(summary.Unwatched) > 0
}

// A mountWatch has the mounts of a protected command.
type mountWatch struct {
	report *findings.Report
	feeds  map[string]*feed.Watch // by directory
}

func (a *auditFlags) watchMounts(flags *pflag.FlagSet, report *findings.Report) (*mountWatch, error) {
	// The copies stay open here, so that the command joins the very mounts that are watched.
	serving, _, err := a.protectDirs(report.Dirs, flags)
	var exit exitError
	if errors.As(err, &exit) {
		return nil, exitError{exit.status, fmt.Errorf("%w. To audit with no mount: rlfs audit -- COMMAND", exit.err)}
	}
	w := &mountWatch{report, map[string]*feed.Watch{}}
	for _, mount := range serving {
		if w.feeds[mount.Dir], err = feed.Start(mount, feed.Request{Abort: a.abort, Accept: report.Rules}, report.Add); err != nil {
			return nil, exitError{exitUnprotected, fmt.Errorf("audit %s: %w", mount.Dir, err)}
		}
	}
	return w, nil
}

func (w *mountWatch) start(command sandbox.Command) (*auditedCommand, error) {
	// A server reports on this process's descendants, and an orphan has to stay one.
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return nil, err
	}
	child, err := startAudited(command, 0, w.report.Dirs)
	if err == nil {
		reapOrphans(child.Process.Pid)
	}
	return child, err
}

func (w *mountWatch) finish() {
	for _, dir := range slices.Sorted(maps.Keys(w.feeds)) {
		lockedFiles, err := w.feeds[dir].Finish()
		w.report.LockedFiles += lockedFiles
		if err != nil {
			w.report.Incomplete = true
			w.report.Unwatched = append(w.report.Unwatched, fmt.Sprintf("%s: %v", dir, err))
		}
	}
}

// reapOrphans collects each child that ends from now on, other than those that are waited for elsewhere.
func reapOrphans(awaited ...int) {
	ended := make(chan os.Signal, 1)
	signal.Notify(ended, unix.SIGCHLD)
	go func() {
		for range ended {
			for _, thread := range proc.Numbers("/proc/self/task") {
				children, _ := os.ReadFile(fmt.Sprintf("/proc/self/task/%d/children", thread)) // a thread may have ended
				for word := range strings.FieldsSeq(string(children)) {
					if pid, _ := strconv.Atoi(word); pid > 0 && !slices.Contains(awaited, pid) {
						_, _ = unix.Wait4(pid, nil, unix.WNOHANG, nil)
					}
				}
			}
		}
	}()
}
