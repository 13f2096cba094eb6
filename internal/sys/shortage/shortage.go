// Package shortage tells a passing lack of processes, memory, descriptors or room from a lasting fault.
package shortage

import (
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

var errnos = []error{unix.EAGAIN, unix.ENOMEM, unix.EMFILE, unix.ENFILE, unix.ENOBUFS, unix.ENOSPC, unix.EFBIG}

// Is reports whether an error may go away by itself.
func Is(err error) bool {
	return slices.ContainsFunc(errnos, func(errno error) bool { return errors.Is(err, errno) })
}

// runtimeWords are what Go's runtime prints when it ends a process for want of a thread, memory or a descriptor.
var runtimeWords = []string{"failed to create new OS thread", "out of memory", "cannot allocate memory", "failed to reserve", "netpollinit failed", "eventfd failed"}

// InCrash reports whether the runtime's report of a crash is of a shortage.
func InCrash(report string) bool {
	return slices.ContainsFunc(runtimeWords, func(words string) bool { return strings.Contains(report, words) })
}
