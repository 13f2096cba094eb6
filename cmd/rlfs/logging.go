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
)

func parseLevel(name string) (level slog.Level, err error) {
	if level.UnmarshalText([]byte(name)) != nil {
		return 0, usageError("unknown log level %q: use debug, info, warn or error", name)
	}
	return level, nil
}

// newLogger uses slog's text form, which quotes whatever is not printable.
// launcher is nil in the foreground; otherwise it takes a warning.
func newLogger(level slog.Level, path string, launcher *os.File) (*slog.Logger, error) {
	var sink io.Writer = os.Stderr
	var err error
	switch {
	case path != "":
		if sink, err = openLog(path); err != nil {
			return nil, fmt.Errorf("log file: %w", err)
		}
	case launcher == nil:
	case journal.Enabled():
		sink = journalWriter{}
	default:
		path = defaultLog()
		_ = os.MkdirAll(filepath.Dir(path), 0o700)
		if sink, err = openLog(path); err != nil {
			fmt.Fprintf(launcher, "no log is kept (%v): use --log-file%s", err, separator)
			sink = io.Discard
		}
	}
	return slog.New(slog.NewTextHandler(sink, &slog.HandlerOptions{Level: level})), nil
}

func defaultLog() string {
	if os.Geteuid() == 0 {
		return "/var/log/rlfs.log"
	} else if state := os.Getenv("XDG_STATE_HOME"); state != "" {
		return filepath.Join(state, "rlfs/rlfs.log")
	}
	return filepath.Join("/", os.Getenv("HOME"), ".local/state/rlfs/rlfs.log")
}

func openLog(path string) (io.Writer, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	return file, debug.SetCrashOutput(file, debug.CrashOptions{})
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
