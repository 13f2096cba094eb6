package creds

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// An idRange is some ids that the daemon's user namespace has.
type idRange struct{ first, count uint64 }

func readIDMap(name string) func() []idRange {
	return sync.OnceValue(func() (ranges []idRange) {
		data, err := os.ReadFile("/proc/self/" + name)
		if err != nil {
			return []idRange{{0, Unknown}} // a kernel without user namespaces
		}
		for line := range strings.Lines(string(data)) {
			var r idRange
			var outside uint64
			if _, err := fmt.Sscan(line, &r.first, &outside, &r.count); err == nil {
				ranges = append(ranges, r)
			}
		}
		return ranges
	})
}

var uidMap, gidMap = readIDMap("uid_map"), readIDMap("gid_map")

// IsMapped reports whether the daemon can take on a user and a group. In a user namespace, other people's files show ids that it cannot.
func IsMapped(uid, gid uint32) bool {
	has := func(ranges []idRange, id uint32) bool {
		return slices.ContainsFunc(ranges, func(r idRange) bool { return uint64(id) >= r.first && uint64(id) < r.first+r.count })
	}
	return has(uidMap(), uid) && has(gidMap(), gid)
}

// IsRealRoot reports whether the daemon is root of the whole machine, and not only of a user namespace.
func IsRealRoot() bool {
	return os.Geteuid() == 0 && HasAllIDs()
}

// HasAllIDs reports whether the process's user namespace has every user of the machine.
func HasAllIDs() bool { return slices.Equal(uidMap(), []idRange{{0, Unknown}}) }

// MayMount reports whether the process mounts by itself: as root, or with that right in a user namespace.
func MayMount() bool {
	return os.Geteuid() == 0 || Caps(daemon().caps[0].Effective).Has(unix.CAP_SYS_ADMIN)
}
