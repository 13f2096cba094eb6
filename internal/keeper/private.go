package keeper

import (
	"bytes"
	"os"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/abstract"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// isPrivate reports whether a daemon's arguments are those of a mount that only protected commands see.
func isPrivate(args []string) bool { return slices.Contains(args, mounts.PrivateOption) }

// A PrivateMount is one that only protected commands see.
type PrivateMount struct {
	mounts.Mount
	// Entry is the mount's, in its keeper's mount table.
	Entry *mountinfo.Info
}

// PrivateMounts returns this user's, or for root all.
func PrivateMounts() (found []PrivateMount) {
	for _, name := range abstract.Names(socketRoot) {
		conn, peer := abstract.Dial(name)
		_ = conn.Close()
		if conn == nil || os.Geteuid() != 0 && !abstract.IsOwnUser(peer) {
			continue
		}
		pid := proc.PIDInProc(int(peer.Pid))
		if !isPrivate(strings.Split(string(proc.Read(pid, "cmdline")), "\x00")) {
			continue
		}
		entries, _ := mountinfo.GetMountsFromReader(bytes.NewReader(proc.Read(pid, "mountinfo")), mountinfo.FSTypeFilter(mounts.Type))
		for _, entry := range entries {
			if dev := mounts.DevOf(entry); strings.HasPrefix(name, socketPrefix(dev)) {
				mount := mounts.Mount{Source: entry.Source, Dir: entry.Mountpoint, Dev: dev, UID: int(peer.Uid)}
				found = append(found, PrivateMount{mount, entry})
				break
			}
		}
	}
	return found
}
