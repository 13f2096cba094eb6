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

// checkInPlaceLocked precedes a mount over its own source. It refuses one that would give a lock a
// second holder, and warns of whatever else the mount does not catch.
func (s *Server) checkInPlaceLocked() error {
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
	insiders := slices.DeleteFunc(tree.Users(), func(user usage.User) bool { return isOwnProcess(user.PID) })
	if len(insiders) > 0 {
		s.warnLocked("these processes are inside already, and use the directory beneath until they restart: "+meaning, "processes", usage.List(insiders, 5))
	}
	if sockets := socketsIn(dir); len(sockets) > 0 {
		s.warnLocked("these sockets cannot be reached through the mount until their servers restart", "sockets", usage.List(sockets, 5))
	}
	return nil
}

// socketsIn returns the names of the Unix sockets that are bound in a directory. The kernel finds a
// socket by its inode, which is another on the mount.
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

// isOwnProcess reports whether a process is this one, its descriptor holder, or one of the rlfs commands that started it.
func isOwnProcess(pid int) bool {
	stat, _ := proc.ReadStat(pid) // a process that is gone has no parent
	if pid == os.Getpid() || stat.Parent == os.Getpid() && proc.Command(pid) == proc.FDHolderName {
		return true
	}
	ancestor := os.Getpid()
	for ancestor > 0 && strings.HasPrefix(proc.Command(ancestor), "rlfs") {
		if ancestor == pid {
			return true
		}
		stat, _ := proc.ReadStat(ancestor)
		ancestor = stat.Parent
	}
	return false
}
