package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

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

// restoreInner brings back the inner volumes after an unmount that has failed half way. If it
// cannot, the next change to the mount table does.
func (s *Server) restoreInner() { _ = s.control(ioctl.Control{}) }

// Stop unmounts, and returns when the mount has ended. busy hears why it cannot end at once. A busy mount
// over its own source stays until it is free: to detach it would let newcomers at the files beneath,
// past the locks that are still held.
func (s *Server) Stop(busy func(reason error)) {
	err := s.Unmount(false)
	if err != nil {
		busy(err)
		if s.Source() != s.Dir() {
			err = s.Unmount(true)
		}
	}
	// The kernel has no notice for a mount that becomes free.
	for pause := 20 * time.Millisecond; err != nil; pause = min(pause+pause/4, time.Second) {
		select {
		case <-s.done:
			return
		case <-time.After(pause):
		}
		var mount mounts.Mount
		mount, err = s.locate()
		if err == nil {
			err = tryUnmount(mount, false, s.restoreInner)
		}
	}
	<-s.done
}

// Unmount ends the rlfs mount at dir, whichever process serves it, and gives that process a moment to
// release its tables. Its errors are those of [Server.Unmount].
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

	probe := mount.Probe()
	if probe.State == mounts.Dead {
		return unmount(*mount, true, nil)
	}
	// Inner mounts have to go first, and are reached through this one.
	if probe.State == mounts.Unresponsive && len(innerMounts(*mount)) > 0 {
		return fmt.Errorf("unmount %s: %w", dir, mounts.ErrUnresponsive)
	}

	// The pidfd is opened while the pid is sure to be the daemon's.
	pidfd := -1
	if probe.PID != os.Getpid() {
		pidfd, _ = unix.PidfdOpen(probe.PID, 0) // without one, there is no wait
	}
	defer unix.Close(pidfd)
	restoreInner := func() { _ = sendControl(path, ioctl.Control{}) } // the unmount's error is the one to report
	if err := unmount(*mount, false, restoreInner); err != nil {
		return err
	}
	if pidfd >= 0 {
		waitForExit(pidfd)
	}
	return nil
}

// waitForExit gives up after a while, since a daemon lives on if another mount namespace still has its mount.
func waitForExit(pidfd int) {
	const maxMillis = 2000
	fds := []unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}
	for {
		if _, err := unix.Poll(fds, maxMillis); err != unix.EINTR {
			return
		}
	}
}

// Clear unmounts a mount whose daemon has died, unless it is in use: its users may still hold
// locks.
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

// unmount is tryUnmount, with an error that names the mount and whoever keeps it busy.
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

// nameUsers lists the processes that keep a mount busy, for an error.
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

// tryUnmount takes the inner mounts first. If it then fails, it calls restoreInner to bring them back.
func tryUnmount(mount mounts.Mount, detach bool, restoreInner func()) error {
	if detach {
		return fusedev.Unmount(mount.Dir, true) // the inner mounts go with it
	}
	var inner []mounts.Mount
	if os.Geteuid() == 0 {
		inner = innerMounts(mount)
	}
	users := usage.OfDevices(devsOf(append(inner, mount)))
	// A program that stays must never find an inner mount missing.
	if len(inner) > 0 && len(users) > 0 {
		return unix.EBUSY
	}
	if elsewhere := usersElsewhere(mount, users); len(elsewhere) > 0 {
		return unix.EBUSY
	}

	for i, m := range inner {
		if err := unmountInner(m); err != nil {
			if i > 0 {
				restoreInner()
			}
			return err
		}
	}
	err := fusedev.Unmount(mount.Dir, false)
	if err != nil && len(inner) > 0 {
		restoreInner()
	}
	return err
}

// unmountInner uses a client thread if it can, since the path leads through a mount that this process may serve.
func unmountInner(m mounts.Mount) (err error) {
	ran := selfclient.Do(func() { err = fusedev.Unmount(m.Dir, false) })
	if !ran {
		return fusedev.Unmount(m.Dir, false)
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
