package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
)

// reportFiles has the files that an audit is to write, each with its form.
type reportFiles map[string]func(*findings.Report) []byte

// reportFiles checks that each can be written, and changes none.
func (a *auditFlags) reportFiles(flags *pflag.FlagSet) (reportFiles, error) {
	files := reportFiles{}
	if flags.Changed("json") {
		files[a.jsonFile] = (*findings.Report).JSON
	}
	if flags.Changed("sarif") {
		if files[a.sarifFile] != nil {
			return nil, usageError("--json and --sarif need a file each")
		}
		files[a.sarifFile] = func(r *findings.Report) []byte { return r.SARIF(buildVersion()) }
	}
	for name := range files {
		if err := checkReportFile(name); err != nil {
			return nil, exitError{exitUsage, err}
		}
		if err := checkWritable(name); err != nil {
			return nil, exitError{exitUnprotected, fmt.Errorf("cannot write the report: %w", err)}
		}
	}
	return files, nil
}

func checkWritable(name string) error {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err == nil {
		return cmp.Or(file.Close(), os.Remove(name))
	}
	if !errors.Is(err, os.ErrExist) {
		return err
	}
	if proc.IsDir(name) {
		return fmt.Errorf("%s is a directory", name)
	}
	// An open would end the input of a FIFO's reader. A link to nothing is followed later.
	if err := unix.Access(name, unix.W_OK); err != nil && err != unix.ENOENT {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// empty leaves anything but a regular file alone. A failure shows when the report is written.
func (files reportFiles) empty() {
	for name := range files {
		if !strings.HasPrefix(name, "/dev/") {
			_ = os.Truncate(name, 0)
		}
	}
}

func (files reportFiles) write(report *findings.Report) (err error) {
	for name, form := range files {
		err = cmp.Or(err, os.WriteFile(name, form(report), 0o666))
	}
	return err
}
