package daemon

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Remount replaces the generic options of the mount at dir, and of its inner mounts. It needs a root mount, and root.
func Remount(dir string, generic []string) error {
	// mount(8) repeats what the kernel shows of the mount.
	generic = slices.DeleteFunc(slices.Clone(generic), func(option string) bool {
		name, _, _ := strings.Cut(strings.ToLower(option), "=")
		return slices.Contains([]string{"remount", "user_id", "group_id", "max_read"}, name)
	})
	var set settings
	err := set.parseGeneric(generic)
	if err == nil {
		err = sendControl(dir, ioctl.Control{Flags: uint64(set.flags), Remount: 1})
	}
	switch err {
	case nil:
		return nil
	case unix.EPERM:
		err = fmt.Errorf("%w: only root can remount, and only a mount of its own", err)
	case unix.ENOTTY:
		err = errors.New("its daemon is too old for that: unmount it and mount it again")
	case unix.EBUSY:
		err = fmt.Errorf("%w: a file is open for writing", err)
	}
	return fmt.Errorf("remount %s: %w", dir, err)
}

// sendControl sends a message to the daemon of the mount at dir.
func sendControl(dir string, message ioctl.Control) error {
	path, err := proc.Resolve(dir)
	if err != nil {
		return err
	}
	mount, err := mounts.At(path)
	if mount == nil {
		return errors.Join(errors.New("not an rlfs mount"), err)
	}
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return ioctl.Send(fd, ioctl.SendControl, &message)
}
