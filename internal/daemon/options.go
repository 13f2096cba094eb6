package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/table"
)

// Options say what to mount and how. They convert to and from fs.Options, which describes the fields.
type Options struct {
	Source, Dir      string
	Owner            []string
	NoDeadlock, Fair bool
	Mandatory        []string
	Mirror, NoMirror bool
	NoPassthrough    bool
	Poll             time.Duration
	Generic          []string
	Logger           *slog.Logger
	OnWait           func(time.Duration)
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

// limitFlags are the restrictions of a source's mount, which no option may lift.
const limitFlags = plainLimits | unix.MS_NOSYMFOLLOW

// plainLimits have the same values as the ST_ flags of statfs, and as the attributes of mount_setattr.
const plainLimits = unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC

// limitsOf returns the limitFlags of a mount.
func limitsOf(st *unix.Statfs_t) uintptr {
	const noSymfollow = 0x2000 // ST_NOSYMFOLLOW
	limits := uintptr(st.Flags) & plainLimits
	if st.Flags&noSymfollow != 0 {
		limits |= unix.MS_NOSYMFOLLOW
	}
	return limits
}

// allFlags returns every flag that a generic option can set.
func allFlags() (all uintptr) {
	for _, f := range genericFlags {
		all |= f.flag
	}
	return all
}

// flagsOf returns the generic options of an entry of the mount table.
func flagsOf(m *mountinfo.Info) (flags uintptr) {
	options := strings.Split(m.Options+","+m.VFSOptions, ",")
	for _, f := range genericFlags {
		if slices.Contains(options, f.set) {
			flags |= f.flag
		}
	}
	if flags&(unix.MS_NOATIME|unix.MS_RELATIME) == 0 {
		flags |= unix.MS_STRICTATIME
	}
	return flags
}

// settings are a mount's options, checked.
type settings struct {
	*Options
	source, dir string // without symbolic links
	given       string // dir, absolute, before they were followed
	flags       uintptr
	allowOther  bool
	private     bool // only protected commands see the mount
	rules       ownership.Rules
	enforced    func(path string) bool // nil if no file is
	prefix      string
	log         *slog.Logger
}

// check returns the settings for a mount point, whose path is absolute. It leaves their source and
// dir to be filled in.
func (o *Options) check(dir string) (s *settings, err error) {
	s = &settings{Options: o, given: dir, allowOther: os.Geteuid() == 0, log: cmp.Or(o.Logger, slog.New(slog.DiscardHandler))}
	if o.Mirror && o.NoMirror {
		return nil, errors.New("use Mirror or NoMirror, not both")
	}
	if err := s.parseGeneric(o.Generic); err != nil {
		return nil, err
	}
	s.rules, err = ownership.ParseRules(o.Owner, dir)
	if err != nil {
		return nil, err
	}
	s.enforced, err = parseGlobs(o.Mandatory, dir)
	if err != nil {
		return nil, err
	}
	s.prefix, err = table.Prefix()
	return s, err
}

// parseGeneric reads the options of mount(8). A later one overrides an earlier one.
func (s *settings) parseGeneric(options []string) error {
	for _, written := range options {
		known := s.parseGenericOption(strings.ToLower(written))
		if !known {
			return fmt.Errorf("unknown option %q: see 'rlfs mount --help'", written)
		}
	}
	return nil
}

func (s *settings) parseGenericOption(option string) (known bool) {
	s.private = s.private || option == mounts.PrivateOption
	name, _, _ := strings.Cut(option, "=")
	if slices.Contains(inertOptions, option) || name == "comment" || name == "user" || strings.HasPrefix(name, "x-") {
		return true
	}
	if option == "allow_other" {
		s.allowOther = true
		return true
	}
	for _, f := range genericFlags {
		switch option {
		case f.set:
			s.flags |= f.flag
			return true
		case f.clear:
			s.flags &^= f.flag
			return true
		}
	}
	return false
}

// checkUserFlags refuses the generic options that would have no effect on a new mount of an ordinary user.
func (s *settings) checkUserFlags() error {
	for _, f := range genericFlags {
		if os.Geteuid() != 0 && s.flags&f.flag&(unix.MS_STRICTATIME|unix.MS_LAZYTIME) != 0 {
			return fmt.Errorf("option %q needs root: on a user's mount, the source's own mount decides when times are written", f.set)
		}
	}
	return nil
}

func (s *settings) mirroring() locks.Mirroring {
	switch {
	case s.Mirror:
		return locks.MirrorAlways
	case s.NoMirror:
		return locks.MirrorNever
	}
	return locks.MirrorIfAble
}

// parseGlobs returns the test for a path, or nil if there are no patterns.
func parseGlobs(patterns []string, dir string) (func(path string) bool, error) {
	if len(patterns) == 0 {
		return nil, nil
	}
	globs := make([]ownership.Glob, len(patterns))
	for i, pattern := range patterns {
		var err error
		if globs[i], err = ownership.ParseGlob(pattern, dir); err != nil {
			return nil, err
		}
	}
	return func(path string) bool {
		return slices.ContainsFunc(globs, func(g ownership.Glob) bool { return g.Match(path) })
	}, nil
}
