package main

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rlfs/rlfs/internal/daemon"
	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

func isRemount(option string) bool { return strings.EqualFold(option, "remount") }

// remount changes the options of a running mount. mount(8) repeats those of its fstab line, so one that keeps its value is no change.
func (m *mountFlags) remount(flags *pflag.FlagSet) error {
	dir := m.options.Dir
	named := m.givenSettings(flags)
	if len(named) == 0 {
		return daemon.Remount(dir, m.options.Generic)
	}

	mount, err := outermostAt(dir)
	var changes []string
	if err == nil {
		changes, err = changesTo(mount, named, flags)
	}
	if err != nil {
		return fmt.Errorf("remount %s: %w", dir, err)
	}
	// Whoever names only options of rlfs does not mean to reset the generic ones.
	if generic := slices.DeleteFunc(slices.Clone(m.options.Generic), isRemount); len(generic) > 0 {
		if err := daemon.Remount(dir, generic); err != nil {
			return err
		}
	}
	if len(changes) == 0 {
		return nil
	}
	if err := keeper.Change(mount, changes); err != nil {
		return fmt.Errorf("remount %s: %w", dir, err)
	}
	return nil
}

// changesTo returns the options that would give a mount some settings. It fails if any of them cannot change.
func changesTo(mount mounts.Mount, wanted []setting, flags *pflag.FlagSet) (changes []string, err error) {
	status, err := keeper.GetStatus(mount)
	if err != nil || status.Settings == nil {
		return nil, fmt.Errorf("option %s cannot change, since the mount's daemon does not tell its options: run 'rlfs restart' on it first", wanted[0].name)
	}
	for _, s := range wanted {
		var present []string
		for _, option := range status.Settings.Options {
			if value, has := strings.CutPrefix(string(option), s.name+"="); has {
				present = append(present, value)
			}
		}
		switch {
		case s.name == ownerOption:
			// New rules follow the present ones, and so win where both match. Those of fstab keep their first place.
			if repeatsFstab(mount) {
				s.values = s.values[commonPrefix(present, s.values):]
			}
			if !slices.Equal(present[max(len(present)-len(s.values), 0):], s.values) {
				changes = append(changes, s.options()...)
			}
		case slices.Equal(present, s.values):
		case s.live:
			changes = append(changes, s.name+"="+flags.Lookup(s.name).Value.String())
		default:
			return nil, fmt.Errorf("option %s cannot change while it is mounted: unmount it and mount it again", s.name)
		}
	}
	return changes, nil
}

// repeatsFstab reports whether mount(8) has run this command, and has put the options of an fstab line first.
func repeatsFstab(mount mounts.Mount) bool {
	data, _ := os.ReadFile(fstabPath())
	return os.Args[1] != "mount" && slices.ContainsFunc(parseFstab(string(data)), func(line fstabLine) bool {
		dir, _ := proc.Resolve(line.Dir)
		return dir == mount.Dir
	})
}

func commonPrefix(a, b []string) (length int) {
	for length < min(len(a), len(b)) && a[length] == b[length] {
		length++
	}
	return length
}
