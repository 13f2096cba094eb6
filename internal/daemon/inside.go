package daemon

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/mounts/usage"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// checkInsiders precedes a mount in place. It refuses one that would give a lock a second holder, and says what else the mount does not catch.
func (s *Server) checkInsiders() error {
	dir := s.settings.dir
	tree := usage.TreeAt(dir)
	if locks := tree.KernelOnlyLocks(); len(locks) > 0 {
		return fmt.Errorf("%s: a lock on a directory would not be seen through the mount, so wait until it has ended: %w", usage.List(locks, 5), unix.EBUSY)
	}

	meaning := "their locks still exclude the mount's, but vanish at any close"
	if s.settings.NoMirror {
		meaning = "their locks and the mount's do not see each other"
	} else if s.settings.NoPassthrough || s.settings.Mirror || os.Geteuid() != 0 {
		meaning += "; a SQLite WAL or LMDB database that they have open is busy on the mount"
	}
	insiders := slices.DeleteFunc(tree.Users(), func(user usage.User) bool { return isOwn(user.PID) })
	if len(insiders) > 0 {
		s.warn("these processes are inside already, and use the directory beneath until they restart: "+meaning, "processes", usage.List(insiders, 5))
	}
	if sockets := socketsIn(dir); len(sockets) > 0 {
		s.warn("these sockets cannot be reached through the mount until their servers restart", "sockets", usage.List(sockets, 5))
	}
	return nil
}

// socketsIn returns the names of those that are bound in a directory.
func socketsIn(dir string) (sockets []string) {
	table, _ := os.ReadFile("/proc/net/unix")
	for line := range strings.Lines(string(table)) {
		if at := strings.Index(line, " /"); at >= 0 {
			name := strings.TrimSuffix(line[at+1:], "\n")
			if _, below := mounts.Below(name, dir); below && !slices.Contains(sockets, name) {
				sockets = append(sockets, name)
			}
		}
	}
	return sockets
}

// isOwn reports whether a process is this one, its spare, or one of the commands that started it.
func isOwn(pid int) bool {
	if stat, _ := proc.ReadStat(pid); stat.Parent == os.Getpid() && proc.Command(pid) == proc.FDHolderName {
		return true
	}
	for own := os.Getpid(); own > 0 && strings.HasPrefix(proc.Command(own), "rlfs"); {
		if own == pid {
			return true
		}
		stat, _ := proc.ReadStat(own)
		own = stat.Parent
	}
	return pid == os.Getpid()
}
