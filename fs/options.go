package fs

import (
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs/internal/device"
	"github.com/rlfs/rlfs/fs/internal/locks"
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
	// Mirror also holds each lock on the backing filesystem. It implies NoPassthrough.
	Mirror bool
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

// genericFlags has the flag that each option sets. Its opposite, if it has one, clears it.
var genericFlags = []struct {
	set, clear string
	flag       uintptr
}{
	{"ro", "rw", unix.MS_RDONLY}, {"nosuid", "suid", unix.MS_NOSUID}, {"nodev", "dev", unix.MS_NODEV},
	{"noexec", "exec", unix.MS_NOEXEC}, {"sync", "async", unix.MS_SYNCHRONOUS}, {"dirsync", "", unix.MS_DIRSYNC},
	{"noatime", "atime", unix.MS_NOATIME}, {"nodiratime", "diratime", unix.MS_NODIRATIME},
	{"relatime", "norelatime", unix.MS_RELATIME}, {"strictatime", "nostrictatime", unix.MS_STRICTATIME},
	{"lazytime", "nolazytime", unix.MS_LAZYTIME}, {"nosymfollow", "symfollow", unix.MS_NOSYMFOLLOW},
}

// inertOptions speak to mount(8) or systemd, or ask for what always holds.
var inertOptions = []string{
	"", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "group", "default_permissions",
}

func (o *Options) spec() (device.Spec, error) {
	spec := device.Spec{AllowOther: os.Geteuid() == 0}
next:
	for _, option := range o.Generic {
		name, _, _ := strings.Cut(option, "=")
		if slices.Contains(inertOptions, option) || name == "comment" || name == "user" || strings.HasPrefix(strings.ToLower(name), "x-") {
			continue
		} else if option == "allow_other" {
			spec.AllowOther = true
			continue
		}
		for _, f := range genericFlags {
			if option == f.set || option == f.clear {
				if spec.Flags &^= f.flag; option == f.set {
					spec.Flags |= f.flag
				}
				continue next
			}
		}
		return spec, fmt.Errorf("unknown option %q: see 'rlfs mount --help'", option)
	}
	return spec, nil
}

// sourceLimits returns the restrictions of the source's mount, which no option may lift.
func sourceLimits(st *unix.Statfs_t) uintptr {
	// These four ST_ flags have the values of their MS_ flags.
	return uintptr(st.Flags) & (unix.ST_RDONLY | unix.ST_NOSUID | unix.ST_NODEV | unix.ST_NOEXEC)
}

// mandatory returns the test for enforced files, or nil if there are none.
func (o *Options) mandatory(dir string) (func(path string) bool, error) {
	if len(o.Mandatory) == 0 {
		return nil, nil
	}
	globs := make([]locks.Glob, len(o.Mandatory))
	for i, pattern := range o.Mandatory {
		var err error
		if globs[i], err = locks.ParseGlob(pattern, dir); err != nil {
			return nil, err
		}
	}
	return func(path string) bool {
		return slices.ContainsFunc(globs, func(g locks.Glob) bool { return g.Match(path) })
	}, nil
}
