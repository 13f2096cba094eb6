package sandbox

import (
	"crypto/sha256"
	"fmt"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A daemon inherits the surroundings of the command that starts it. A later command shares that daemon
// only if none of them can end or restrict it in a way that its own would not.

// surroundings are what a daemon inherits. Programs of other releases read them, so fields may only be added.
type surroundings struct {
	// Cgroup counts, since systemd ends a unit or a scope by killing all its processes.
	Cgroup string `json:"Cgroup"`
	// PIDNamespace counts, since the kernel kills all of one when its first process ends.
	PIDNamespace uint64 `json:"PIDNamespace"`
	// UserNamespace is 0 for an ordinary user, whose daemon has one of its own.
	UserNamespace uint64 `json:"UserNamespace"`
	GID           int    `json:"GID"`
	// Groups is nil in a user namespace, which does not show them.
	Groups []int `json:"Groups"`
	// Capabilities are the effective ones.
	Capabilities uint64 `json:"Capabilities"`
	// Limits has the hard limit for each of inheritedLimits.
	Limits []uint64 `json:"Limits"`
	Nice   int      `json:"Nice"`
	// MountLimits are the restrictions of the directory's mount, as attributes of mount_setattr.
	MountLimits uint64 `json:"MountLimits"`
}

// inheritedLimits are the resources of which a lack would stop a daemon, or fail a command's call.
var inheritedLimits = []int{unix.RLIMIT_FSIZE, unix.RLIMIT_NOFILE, unix.RLIMIT_AS, unix.RLIMIT_DATA, unix.RLIMIT_CPU, unix.RLIMIT_NPROC}

// ownSurroundings returns those of this process, which sees a directory with those flags of statfs.
func ownSurroundings(mountFlags int64) surroundings {
	const (
		plainLimits = unix.MOUNT_ATTR_RDONLY | unix.MOUNT_ATTR_NOSUID | unix.MOUNT_ATTR_NODEV | unix.MOUNT_ATTR_NOEXEC
		noSymfollow = 0x2000 // ST_NOSYMFOLLOW
	)
	s := surroundings{Cgroup: ownCgroup(), GID: os.Getegid(), MountLimits: uint64(mountFlags) & plainLimits}
	if mountFlags&noSymfollow != 0 {
		s.MountLimits |= unix.MOUNT_ATTR_NOSYMFOLLOW
	}
	pids, _ := proc.InodeAt("/proc/self/ns/pid")
	s.PIDNamespace = pids.Ino
	if !needsUserNamespace() {
		users, _ := proc.InodeAt("/proc/self/ns/user")
		s.UserNamespace = users.Ino
		status, _ := os.ReadFile("/proc/self/status")
		s.Capabilities, _ = strconv.ParseUint(proc.Field(status, "CapEff"), 16, 64)
	} else if creds.HasAllIDs() {
		groups, _ := os.Getgroups()
		s.Groups = slices.Compact(slices.Sorted(slices.Values(append(groups, s.GID))))
	}
	for _, resource := range inheritedLimits {
		var limit unix.Rlimit
		_ = unix.Getrlimit(resource, &limit) // it cannot fail for these
		s.Limits = append(s.Limits, limit.Max)
	}
	priority, _ := unix.Getpriority(unix.PRIO_PROCESS, 0)
	s.Nice = 20 - priority // the system call returns no negative number
	return s
}

// raiseSoftLimits leaves a daemon with the hard limits alone, which are what commands compare.
func raiseSoftLimits() {
	for _, resource := range inheritedLimits {
		var limit unix.Rlimit
		if unix.Getrlimit(resource, &limit) == nil {
			limit.Cur = limit.Max
			_ = unix.Setrlimit(resource, &limit) // any process may do this
		}
	}
}

// hash stands for the surroundings, and the filesystems inside the directory, in a socket's name.
func (s *surroundings) hash(inner string) string {
	return fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, *s, inner)))
}

// obstacleTo returns what keeps a command with these surroundings from sharing the daemon of an
// offer, or "" if nothing does. inner is the command's own result of innerMounts.
func (s *surroundings) obstacleTo(o *offer, inner string) string {
	switch {
	case o.Cgroup != s.Cgroup:
		return "cgroup"
	case needsUserNamespace() && o.GID != s.GID:
		return "group"
	case o.Inner != inner:
		return "filesystems mounted inside"
	case o.Surroundings == nil:
		return "" // the daemon was started by release 0.5.0 or earlier, and tells no more
	}
	daemon := o.Surroundings
	switch {
	case !o.SeesClient:
		return "pid namespace"
	case daemon.UserNamespace != s.UserNamespace:
		return "user namespace"
	case daemon.Groups != nil && s.Groups != nil && !slices.Equal(daemon.Groups, s.Groups):
		return "groups"
	case s.Capabilities&^daemon.Capabilities != 0:
		return "capabilities"
	case daemon.MountLimits&^s.MountLimits != 0:
		return "mount options"
	case daemon.Nice > s.Nice:
		return "priority"
	}
	for i, limit := range daemon.Limits {
		if i < len(s.Limits) && limit < s.Limits[i] {
			return "resource limits"
		}
	}
	return ""
}

func ownCgroup() string {
	groups, _ := os.ReadFile("/proc/self/cgroup") // without it, there is nothing to compare
	return string(groups)
}
