package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/mounts/usage"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Unmount ends the mount, or with detach takes it out of the tree and lets it
// end with its last open file. A busy mount gives an error that names its users
// and matches unix.EBUSY.
func (s *Server) Unmount(detach bool) error {
	mount, err := s.locate()
	if err != nil {
		return err
	}
	return unmount(mount, detach, s.restoreInner)
}

// locate returns the outermost mount where it is now.
func (s *Server) locate() (mounts.Mount, error) {
	mount := s.top.Mount
	if at := readMountTable().find(s.top); at != nil {
		mount.Dir = at.Mountpoint
	}
	if now, err := mounts.At(mount.Dir); err != nil || now == nil || now.Dev != mount.Dev {
		return mount, errors.Join(fmt.Errorf("unmount %s: the mount is no longer uppermost there", mount.Dir), err)
	}
	return mount, nil
}

func (s *Server) restoreInner() { _ = s.control(ioctl.Control{}) }

// Unmount ends the rlfs mount at dir, whichever process serves it, and gives
// that process a moment to release its tables. Its errors are those of [Server.Unmount].
func Unmount(dir string) error {
	path, err := proc.Resolve(dir)
	if err != nil {
		return fmt.Errorf("unmount %s: %w", dir, err)
	}
	mount, err := mounts.At(path)
	if err != nil {
		return fmt.Errorf("unmount %s: %w", dir, err)
	}
	if mount == nil {
		return fmt.Errorf("unmount %s: not an rlfs mount", dir)
	}
	found := mount.Probe()
	if found.State == mounts.Dead {
		return unmount(*mount, true, nil)
	}
	if found.State == mounts.Unresponsive && len(innerMounts(*mount)) > 0 { // they are reached through it
		return fmt.Errorf("unmount %s: %w", dir, mounts.ErrUnresponsive)
	}
	daemon := -1
	if found.PID != os.Getpid() {
		daemon, _ = unix.PidfdOpen(found.PID, 0)
	}
	defer unix.Close(daemon)
	if err := unmount(*mount, false, func() { _ = control(path, ioctl.Control{}) }); err != nil || daemon < 0 {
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
func Clear(mount mounts.Mount) {
	mount, found := mount.Locate()
	if !found {
		return
	}
	inner := innerMounts(mount) // they cannot be reached, and only go with it
	if len(inner) == 0 || len(usage.OfDevices(devsOf(append(inner, mount)))) == 0 {
		_ = fusedev.Unmount(mount.Dir, len(inner) > 0)
	}
}

func devsOf(list []mounts.Mount) (devs []uint64) {
	for _, m := range list {
		devs = append(devs, m.Dev)
	}
	return devs
}

func unmount(mount mounts.Mount, detach bool, restore func()) error {
	err := tryUnmount(mount, detach, restore)
	if err == unix.EBUSY {
		return fmt.Errorf("unmount %s: %w: in use by %s", mount.Dir, err, nameUsers(mount))
	}
	if err != nil {
		return fmt.Errorf("unmount %s: %w", mount.Dir, err)
	}
	return nil
}

func nameUsers(mount mounts.Mount) string {
	users := usage.OfDevices(devsOf(append(innerMounts(mount), mount)))
	var names []string
	for _, user := range users {
		if !user.Elsewhere {
			names = append(names, user.String())
		}
	}
	for _, user := range usersElsewhere(mount, users) {
		names = append(names, user.String()+" in another mount namespace")
	}
	return cmp.Or(usage.List(names, 10), "another user's process, or a mount beneath it")
}

// tryUnmount takes the inner mounts first. If it then fails, it calls restore to bring them back.
func tryUnmount(mount mounts.Mount, detach bool, restore func()) (err error) {
	var inner []mounts.Mount
	if !detach && os.Geteuid() == 0 {
		inner = innerMounts(mount)
	}
	if !detach {
		users := usage.OfDevices(devsOf(append(inner, mount)))
		// A program that stays must never find an inner mount missing.
		if len(inner) > 0 && len(users) > 0 || len(usersElsewhere(mount, users)) > 0 {
			return unix.EBUSY
		}
	}
	gone := 0
	for _, m := range append(inner, mount) {
		if err != nil {
			break
		}
		if m == mount || !selfclient.Do(func() { err = fusedev.Unmount(m.Dir, detach) }) {
			err = fusedev.Unmount(m.Dir, detach)
		}
		gone++
	}
	if err != nil && gone > 1 {
		restore()
	}
	return err
}

// innerMounts returns those of the filesystems inside a mount's source, innermost first.
func innerMounts(outer mounts.Mount) []mounts.Mount {
	list, _ := mounts.List()
	at := slices.IndexFunc(list, func(m mounts.Mount) bool { return m.Dev == outer.Dev && m.Dir == outer.Dir })
	list = slices.DeleteFunc(list[at+1:], func(m mounts.Mount) bool { return !outer.IsOuterOf(m) })
	slices.SortFunc(list, func(a, b mounts.Mount) int { return cmp.Compare(b.Dir, a.Dir) })
	return list
}

// usersElsewhere returns those that an unmount would not notice, since they are in other mount namespaces: the processes
// that use the mount, and the containers that have it as a volume. The daemon would go on serving them where nobody can find it.
func usersElsewhere(mount mounts.Mount, users []usage.User) []usage.User {
	users = slices.DeleteFunc(slices.Clone(users), func(user usage.User) bool { return !user.Elsewhere })
	for _, other := range usage.CopiesOf(mount.Dev) {
		// Every new namespace starts with a copy at the same place, which most never use.
		if other.Dir != mount.Dir && !slices.Contains(users, other.User) {
			users = append(users, other.User)
		}
	}
	return users
}
