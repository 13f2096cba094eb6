package usage

import (
	"fmt"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// OfDeadMounts returns the processes that keep a dead mount from going, by using it or by having it in
// their mount namespace. It may wait a few seconds for a mount that is stopped.
func OfDeadMounts() (users []User) {
	states := map[uint64]mounts.State{}
	isDead := func(dev uint64, path string) bool {
		if _, known := states[dev]; !known {
			states[dev] = mounts.Mount{Dir: path}.Probe().State
		}
		return states[dev] == mounts.Dead
	}
	seen := map[proc.Inode]bool{}
	for p := range processes() {
		isFirstOfNamespace := !seen[p.namespace]
		seen[p.namespace] = true
		if p.usesDeadMount(isDead) || p.Elsewhere && isFirstOfNamespace && p.hasDeadMount(isDead) {
			users = append(users, p.User)
		}
	}
	return users
}

// usesDeadMount also finds a mount that has been detached. No table says of what type that is, so any
// dead FUSE mount counts.
func (p process) usesDeadMount(isDead func(dev uint64, path string) bool) bool {
	for ref := range references(p.PID) {
		kind := ref.mode & unix.S_IFMT
		if unix.Major(ref.dev) != 0 || kind != unix.S_IFREG && kind != unix.S_IFDIR {
			continue
		}
		isOtherType := slices.ContainsFunc(p.mounts(), func(m *mountinfo.Info) bool { return m.ID == ref.mountID && m.FSType != mounts.Type })
		// Each FUSE filesystem has an entry there, and a memfd has none.
		mayBeFUSE := !proc.Missing(fmt.Sprint("/sys/class/bdi/0:", unix.Minor(ref.dev)))
		if !isOtherType && mayBeFUSE && isDead(ref.dev, ref.link) {
			return true
		}
	}
	return false
}

func (p process) hasDeadMount(isDead func(dev uint64, path string) bool) bool {
	return slices.ContainsFunc(p.mounts(), func(m *mountinfo.Info) bool {
		return m.FSType == mounts.Type && isDead(mounts.DevOf(m), fmt.Sprintf("/proc/%d/root%s", p.PID, m.Mountpoint))
	})
}

// DeadMountNote says what such processes mean for others.
func DeadMountNote(users []User) string {
	return "a dead mount keeps its kernel locks until its programs have gone, since they can still write: restart " + List(users, 10)
}
