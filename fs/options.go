package fs

import (
	"log/slog"
	"time"
)

// Options say what to mount and how. Only Dir is required.
type Options struct {
	// Source is shown at Dir. Without it, Dir is mounted over itself.
	Source string
	// Dir is made if need be.
	Dir string
	// Owner has values of the form MODE and MODE:GLOB, as the --owner flag takes.
	Owner []string
	// NoDeadlock turns deadlock detection off.
	NoDeadlock bool
	// Fair makes a blocking request queue behind earlier ones that it conflicts with.
	Fair bool
	// Mandatory has the globs of files on which locks are enforced.
	Mandatory []string
	// Mirror treats the source as one that other hosts share: it implies NoPassthrough, and each
	// grant drops the file's caches. Without it, that happens only on a network filesystem.
	Mirror bool
	// NoMirror keeps locks in the tables alone. By default each is also a kernel lock on the backing file.
	NoMirror bool
	// NoPassthrough moves all data through this process.
	NoPassthrough bool
	// Poll is how long to look for the next request before sleeping.
	Poll time.Duration
	// Generic has options of mount(8), such as "ro" and "noatime".
	Generic []string
	// Logger gets deadlocks and faults, and at debug level each request.
	Logger *slog.Logger
	// OnWait is told how long each request slept, if it did.
	OnWait func(time.Duration)
}
