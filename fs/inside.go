package fs

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/proc"
)

// warnOfInsiders says what a mount in place does not catch. It runs before the mount, while paths still tell.
func (s *Server) warnOfInsiders() {
	dir := s.settings.dir
	inside := func(link string) bool {
		path, err := os.Readlink(link)
		_, below := door.Below(path, dir)
		return err == nil && below
	}
	var insiders []string
	for _, pid := range proc.Numbers("/proc") {
		links := []string{fmt.Sprintf("/proc/%d/cwd", pid)}
		for _, fd := range proc.Numbers(fmt.Sprintf("/proc/%d/fd", pid)) {
			links = append(links, fmt.Sprintf("/proc/%d/fd/%d", pid, fd))
		}
		if slices.ContainsFunc(links, inside) && !isOwn(pid) {
			insiders = append(insiders, nameOf(pid))
		}
	}
	meaning := "their locks still exclude the mount's, but vanish at any close"
	if s.settings.NoMirror {
		meaning = "their locks and the mount's do not see each other"
	}
	if len(insiders) > 0 {
		s.warn("these processes are inside already, and use the directory beneath until they restart: "+meaning, "processes", listOf(insiders, 5))
	}
	var sockets []string
	table, _ := os.ReadFile("/proc/net/unix")
	for line := range strings.Lines(string(table)) {
		if at := strings.Index(line, " /"); at >= 0 {
			name := strings.TrimSuffix(line[at+1:], "\n")
			if _, below := door.Below(name, dir); below && !slices.Contains(sockets, name) {
				sockets = append(sockets, name)
			}
		}
	}
	if len(sockets) > 0 {
		s.warn("these sockets cannot be reached through the mount until their servers restart", "sockets", listOf(sockets, 5))
	}
}

// isOwn reports whether a process is this one, its spare, or one of the commands that started it.
func isOwn(pid int) bool {
	if stat, _ := proc.ReadStat(pid); stat.Parent == os.Getpid() && proc.Command(pid) == proc.SpareName {
		return true
	}
	for own := os.Getpid(); own > 0 && proc.Command(own) == proc.Command(os.Getpid()); {
		if own == pid {
			return true
		}
		stat, _ := proc.ReadStat(own)
		own = stat.Parent
	}
	return false
}

func nameOf(pid int) string { return fmt.Sprintf("%s (pid %d)", proc.Command(pid), pid) }

func listOf(names []string, shown int) string {
	if len(names) > shown {
		names = append(names[:shown:shown], fmt.Sprintf("and %d more", len(names)-shown))
	}
	return strings.Join(names, ", ")
}
