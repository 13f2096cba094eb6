package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// fstab checks that each rlfs line has had its effect. One that has not leaves its services unprotected, and nothing else says so.
func (e *exam) fstab() {
	path := fstabPath()
	data, err := os.ReadFile(path)
	if err != nil {
		return // a container has none
	}
	lines := parseFstab(string(data))
	for _, line := range lines {
		if line.Type != mounts.Type && !strings.HasPrefix(line.Source, "rlfs#") {
			continue
		}
		where := fmt.Sprintf("%s line %d", path, line.Number)
		if slices.ContainsFunc(line.Options, func(option string) bool { return strings.HasPrefix(option, "owner=") }) {
			e.say("warn", "%s: mount(8) from util-linux 2.39 on refuses or drops owner=: write %s=", where, ownerOption)
		}
		dir, _ := proc.Resolve(line.Dir)
		mount, _ := mounts.At(dir)
		shared := slices.ContainsFunc(lines, func(other fstabLine) bool {
			return other.Number != line.Number && filepath.Clean(other.Dir) == filepath.Clean(line.Dir)
		})
		switch {
		case mount != nil:
			e.say("ok", "%s is mounted", where)
		case slices.Contains(line.Options, "noauto") || slices.Contains(line.Options, "x-systemd.automount"):
		case shared:
			e.say("FAIL", "%s: %s is not mounted, and systemd drops a second line for one directory: remove it, and enable the unit rlfs@ for the directory", where, line.Dir)
		default:
			e.say("FAIL", "%s: %s is not mounted, so its programs have plain kernel locks: run 'mount -a', and restart them", where, line.Dir)
		}
	}
}
