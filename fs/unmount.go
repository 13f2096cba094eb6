package fs

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs/internal/client"
	"github.com/rlfs/rlfs/fs/internal/device"
	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/proc"
)

// Unmount ends the mount, or with detach takes it out of the tree and lets it
// end with its last open file. A busy mount gives an error that names its users
// and matches unix.EBUSY.
func (s *Server) Unmount(detach bool) error {
	if err := s.uppermost(); err != nil {
		return err
	}
	return unmount(s.top.Mount, detach, s.restoreInner)
}

func (s *Server) uppermost() error {
	if now, err := door.MountAt(s.top.Dir); err != nil || now == nil || now.Dev != s.top.Dev {
		return errors.Join(fmt.Errorf("unmount %s: the mount is no longer uppermost there", s.top.Dir), err)
	}
	return nil
}

func (s *Server) restoreInner() { _ = s.control(door.Control{}) }

// Unmount ends the rlfs mount at dir, whichever process serves it, and gives
// that process a moment to release its tables. Its errors are those of [Server.Unmount].
func Unmount(dir string) error {
	path, err := proc.Resolve(filepath.Clean(dir))
	if err != nil {
		return fmt.Errorf("unmount %s: %w", dir, err)
	}
	mount, err := door.MountAt(path)
	if err != nil {
		return fmt.Errorf("unmount %s: %w", dir, err)
	} else if mount == nil {
		return fmt.Errorf("unmount %s: not an rlfs mount", dir)
	}
	found := mount.Probe()
	if found.Health == door.Dead {
		return unmount(*mount, true, nil)
	} else if found.Health == door.Silent && len(innerMounts(*mount)) > 0 { // they are reached through it
		return fmt.Errorf("unmount %s: %w", dir, door.ErrSilent)
	}
	daemon := -1
	if found.PID != os.Getpid() {
		daemon, _ = unix.PidfdOpen(found.PID, 0)
	}
	defer unix.Close(daemon)
	if err := unmount(*mount, false, func() { _ = control(path, door.Control{}) }); err != nil || daemon < 0 {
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

// Clear is how the rlfs command unmounts a mount of its own that has died, unless that is in use.
func Clear(mount door.Mount) {
	if now, _ := door.MountAt(mount.Dir); now == nil || now.Dev != mount.Dev {
		return
	}
	inner := innerMounts(mount) // they cannot be reached, and only go with it
	if len(inner) == 0 || len(usersOf(devsOf(append(inner, mount)))) == 0 {
		_ = device.Unmount(mount.Dir, len(inner) > 0)
	}
}

func devsOf(mounts []door.Mount) (devs []uint64) {
	for _, m := range mounts {
		devs = append(devs, m.Dev)
	}
	return devs
}

func unmount(mount door.Mount, detach bool, restore func()) error {
	err := tryUnmount(mount, detach, restore)
	if err == unix.EBUSY {
		users := cmp.Or(listOf(usersOf(devsOf(append(innerMounts(mount), mount))), 10), "another user's process, or a mount beneath it")
		return fmt.Errorf("unmount %s: %w: in use by %s", mount.Dir, err, users)
	} else if err != nil {
		return fmt.Errorf("unmount %s: %w", mount.Dir, err)
	}
	return nil
}

// tryUnmount takes the inner mounts first. If it then fails, it calls restore to bring them back.
func tryUnmount(mount door.Mount, detach bool, restore func()) (err error) {
	var inner []door.Mount
	if !detach && os.Geteuid() == 0 {
		inner = innerMounts(mount)
	}
	devs := devsOf(append(inner, mount))
	// A program that stays must never find an inner mount missing.
	if len(inner) > 0 && len(usersOf(devs)) > 0 {
		err = unix.EBUSY
	}
	gone := 0
	for _, m := range append(inner, mount) {
		if err != nil {
			break
		} else if m == mount || !client.Do(func() { err = device.Unmount(m.Dir, detach) }) {
			err = device.Unmount(m.Dir, detach)
		}
		gone++
	}
	if err != nil && gone > 1 {
		restore()
	}
	return err
}

// innerMounts returns those of the filesystems inside a mount's source, innermost first.
func innerMounts(outer door.Mount) []door.Mount {
	mounts, _ := door.Mounts()
	at := slices.IndexFunc(mounts, func(m door.Mount) bool { return m.Dev == outer.Dev && m.Dir == outer.Dir })
	mounts = slices.DeleteFunc(mounts[at+1:], func(m door.Mount) bool { return !outer.Holds(m) })
	slices.SortFunc(mounts, func(a, b door.Mount) int { return cmp.Compare(b.Dir, a.Dir) })
	return mounts
}

// usersOf names the processes that have a file, mapping or directory on some devices.
func usersOf(devs []uint64) (users []string) {
	for _, pid := range proc.Numbers("/proc") {
		maps := proc.Read(pid, "maps")
		uses := slices.ContainsFunc(devs, func(dev uint64) bool {
			return bytes.Contains(maps, fmt.Appendf(nil, " %02x:%02x ", unix.Major(dev), unix.Minor(dev)))
		})
		for _, link := range []string{"cwd", "root"} {
			inode, _ := proc.InodeAt("/proc/" + strconv.Itoa(pid) + "/" + link)
			uses = uses || slices.Contains(devs, inode.Dev)
		}
		for inode := range proc.Files(pid) {
			uses = uses || slices.Contains(devs, inode.Dev)
		}
		if uses {
			users = append(users, nameOf(pid))
		}
	}
	return users
}
