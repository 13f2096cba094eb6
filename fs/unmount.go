package fs

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs/internal/device"
	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/proc"
)

// Unmount ends the mount, or with detach takes it out of the tree and lets it
// end with its last open file. A busy mount gives an error that names its users
// and matches unix.EBUSY.
func (s *Server) Unmount(detach bool) error {
	if now, err := mountAt(s.mount.Dir); err != nil || now == nil || now.Dev != s.mount.Dev {
		return errors.Join(fmt.Errorf("unmount %s: the mount is no longer uppermost there", s.mount.Dir), err)
	}
	return unmount(s.mount, detach)
}

// Unmount ends the rlfs mount at dir, whichever process serves it, and gives
// that process a moment to release its tables. Its errors are those of [Server.Unmount].
func Unmount(dir string) error {
	path, err := proc.Resolve(filepath.Clean(dir))
	if err != nil {
		return fmt.Errorf("unmount %s: %w", dir, err)
	}
	mount, err := mountAt(path)
	if err != nil {
		return fmt.Errorf("unmount %s: %w", dir, err)
	} else if mount == nil {
		return fmt.Errorf("unmount %s: not an rlfs mount", dir)
	} else if mount.Dead() {
		return unmount(*mount, true)
	}
	daemon := daemonOf(path)
	defer unix.Close(daemon)
	if err := unmount(*mount, false); err != nil || daemon < 0 {
		return err
	}
	// It lives on if another mount namespace still has the mount.
	const waitMillis = 2000
	for fds := []unix.PollFd{{Fd: int32(daemon), Events: unix.POLLIN}}; ; {
		if _, err := unix.Poll(fds, waitMillis); err != unix.EINTR {
			return nil
		}
	}
}

// daemonOf returns a pidfd of a mount's daemon, or -1.
func daemonOf(dir string) int {
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1
	}
	defer unix.Close(fd)
	if card, _ := door.Ask(fd); card != nil && int(card.PID) != os.Getpid() {
		if pidfd, err := unix.PidfdOpen(int(card.PID), 0); err == nil {
			return pidfd
		}
	}
	return -1
}

func unmount(mount door.Mount, detach bool) error {
	err := device.Unmount(mount.Dir, detach)
	if err == unix.EBUSY {
		return fmt.Errorf("unmount %s: %w: in use by %s", mount.Dir, err, usersOf(mount.Dev))
	} else if err != nil {
		return fmt.Errorf("unmount %s: %w", mount.Dir, err)
	}
	return nil
}

// usersOf names the processes that have a file, mapping or directory on a device.
func usersOf(dev uint64) string {
	var users []string
	mapped := fmt.Appendf(nil, " %02x:%02x ", unix.Major(dev), unix.Minor(dev))
	for _, pid := range proc.Numbers("/proc") {
		uses := bytes.Contains(proc.Read(pid, "maps"), mapped)
		for _, link := range []string{"cwd", "root"} {
			inode, _ := proc.InodeAt("/proc/" + strconv.Itoa(pid) + "/" + link)
			uses = uses || inode.Dev == dev
		}
		for inode := range proc.Files(pid) {
			uses = uses || inode.Dev == dev
		}
		if uses {
			users = append(users, fmt.Sprintf("%s (pid %d)", proc.Command(pid), pid))
		}
	}
	const shown = 10
	if len(users) == 0 {
		return "another user's process, or a mount beneath it"
	} else if len(users) > shown {
		users = append(users[:shown], fmt.Sprintf("and %d more", len(users)-shown))
	}
	return strings.Join(users, ", ")
}
