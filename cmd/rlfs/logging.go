package main

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"

	"github.com/coreos/go-systemd/v22/journal"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/sys/spool"
)

func parseLevel(name string) (level slog.Level, err error) {
	if level.UnmarshalText([]byte(name)) != nil {
		return 0, usageError("unknown log level %q: use debug, info, warn or error", name)
	}
	return level, nil
}

// chooseLog opens the job's log, and returns what whoever mounts should be told.
func chooseLog(job *keeper.Job, path string, background bool) (warnings []string, err error) {
	switch {
	case path != "":
		if job.Log, err = openLog(path); err != nil {
			return nil, fmt.Errorf("log file: %w", err)
		}
		return nil, nil
	case background && journal.Enabled():
		job.Journal = true
	case background:
		path = defaultLog()
		_ = os.MkdirAll(filepath.Dir(path), 0o700)
		if job.Log, err = openLog(path); err == nil {
			return nil, nil
		}
		warnings = append(warnings, fmt.Sprintf("no log is kept (%v): use --log-file", err))
	}
	fd, err := unix.FcntlInt(os.Stderr.Fd(), unix.F_DUPFD_CLOEXEC, 3)
	job.Log = os.NewFile(uintptr(fd), "stderr")
	return warnings, err
}

// newLogger uses slog's text form, which quotes whatever is not printable. It never waits long for the log's reader.
func newLogger(logging keeper.Logging, file *os.File) *slog.Logger {
	var sink io.Writer = file
	if logging.Journal {
		sink = journalWriter{}
	}
	sink = withoutDEL{sink}
	options := &slog.HandlerOptions{Level: logging.Level}
	direct := slog.New(slog.NewTextHandler(sink, options))
	caughtUp := func(dropped int64) { direct.Warn("lines were dropped while nobody read the log", "count", dropped) }
	return slog.New(slog.NewTextHandler(spool.New(sink, caughtUp), options))
}

// keeperLogger is newLogger for a keeper, whose own crash nobody else would report.
func keeperLogger(logging keeper.Logging, file *os.File) *slog.Logger {
	ours, _ := file.Stat()
	if stderr, _ := os.Stderr.Stat(); !os.SameFile(ours, stderr) {
		_ = debug.SetCrashOutput(file, debug.CrashOptions{})
	}
	return newLogger(logging, file)
}

func defaultLog() string {
	if os.Geteuid() == 0 {
		return "/var/log/rlfs.log"
	}
	if state := os.Getenv("XDG_STATE_HOME"); state != "" {
		return filepath.Join(state, "rlfs/rlfs.log")
	}
	return filepath.Join("/", os.Getenv("HOME"), ".local/state/rlfs/rlfs.log")
}

func openLog(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
}

// journalWriter gets one record a Write, of the form "time=… level=… msg=…".
type journalWriter struct{}

var priorities = map[string]journal.Priority{
	"level=DEBUG": journal.PriDebug, "level=INFO": journal.PriInfo, "level=WARN": journal.PriWarning, "level=ERROR": journal.PriErr,
}

func (journalWriter) Write(record []byte) (int, error) {
	_, rest, _ := bytes.Cut(record, []byte(" "))
	level, message, _ := bytes.Cut(rest, []byte(" "))
	return len(record), journal.Send(string(bytes.TrimSpace(message)), priorities[string(level)], map[string]string{"SYSLOG_IDENTIFIER": "rlfs"})
}

// withoutDEL escapes the one control character that slog leaves as it is.
type withoutDEL struct{ io.Writer }

func (w withoutDEL) Write(record []byte) (int, error) {
	_, err := w.Writer.Write(bytes.ReplaceAll(record, []byte{0x7f}, []byte(`\x7f`)))
	return len(record), err
}
