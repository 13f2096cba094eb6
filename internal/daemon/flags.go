package daemon

import (
	"cmp"
	"maps"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// This file makes the generic mount options, such as ro and noatime, take effect on running volumes.

// control answers ioctl.SendControl. It changes the generic options if the message asks for that, and
// brings back any inner volume that has been unmounted.
func (s *Server) control(message ioctl.Control) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	table := readMountTable()
	if len(table) == 0 {
		return unix.EAGAIN // it could not be read
	}
	maps.DeleteFunc(s.inner, func(_ int, v *volume) bool { return table.find(v) == nil })
	if message.Remount != 0 {
		if err := s.changeFlagsLocked(table, uintptr(message.Flags)&allFlags()); err != nil {
			return err
		}
	}
	s.syncVolumesLocked()
	return nil
}

// changeFlagsLocked gives all volumes new generic options, or else leaves all with the old ones.
func (s *Server) changeFlagsLocked(table mountTable, flags uintptr) error {
	old := s.flags
	s.flags = flags
	if err := s.remountAllLocked(table); err != nil {
		s.flags = old
		_ = s.remountAllLocked(table) // the first error is the one to report
		return err
	}
	s.saveLocked()
	return nil
}

func (s *Server) remountAllLocked(table mountTable) (first error) {
	for _, v := range s.mountedVolumesLocked() {
		if at := table.find(v); at != nil {
			err := s.remountLocked(v, at.Mountpoint)
			first = cmp.Or(first, err)
		}
	}
	return first
}

// remountLocked gives the volume at dir the server's flags and its origin's limits.
func (s *Server) remountLocked(v *volume, dir string) error {
	flags := s.flags | v.limits
	if flags&(unix.MS_NOATIME|unix.MS_STRICTATIME) == 0 {
		flags |= unix.MS_RELATIME // a remount that names no atime option keeps the present one
	}
	var err error
	ran := selfclient.Do(func() {
		// If another mount hides the volume, the remount would change that one.
		if top, _ := proc.InodeAt(dir); top.Dev == v.Dev {
			err = unix.Mount("", dir, "", unix.MS_REMOUNT|flags, "")
		}
	})
	if !ran {
		return unix.ENOSYS
	}
	if err != nil {
		return err
	}
	v.applyFlagsLocked(flags)
	return nil
}

// applyFlagsLocked does the daemon's part in the generic options, beyond the kernel's own.
func (v *volume) applyFlagsLocked(flags uintptr) {
	v.files.Source.SetFlags(flags)
	v.withPrivateFD(func(fd int) { v.configurePrivateLocked(fd, flags) })
	v.saveLocked()
}

// withPrivateFD runs work on the descriptor of the private copy, if the volume has one and has not ended.
func (v *volume) withPrivateFD(work func(fd int)) {
	if raw, err := v.private.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { work(int(fd)) })
	}
}

// configurePrivateLocked gives the private copy the atime options, since it is the daemon's reads
// there that change the times. It also lifts the limits that the origin no longer has.
func (v *volume) configurePrivateLocked(fd int, flags uintptr) {
	if v.sourceAtime == nil {
		v.sourceAtime = atimeFlagsOf(fd)
	}
	if v.sourceAtime != nil && flags&(unix.MS_NOATIME|unix.MS_STRICTATIME) == 0 {
		flags |= *v.sourceAtime // without a word from the user, the source's own way stands
	}

	attr := unix.MountAttr{Attr_clr: unix.MOUNT_ATTR__ATIME | unix.MOUNT_ATTR_NODIRATIME | plainLimits&^uint64(v.limits)}
	if flags&unix.MS_NOATIME != 0 {
		attr.Attr_set = unix.MOUNT_ATTR_NOATIME
	} else if flags&unix.MS_STRICTATIME != 0 {
		attr.Attr_set = unix.MOUNT_ATTR_STRICTATIME
	}
	if flags&unix.MS_NODIRATIME != 0 {
		attr.Attr_set |= unix.MOUNT_ATTR_NODIRATIME
	}
	// Before Linux 5.12, and for options that a user namespace has locked, the source's own stand.
	_ = unix.MountSetattr(fd, "", unix.AT_EMPTY_PATH, &attr)
}

// atimeFlagsOf returns the atime options of a descriptor's mount, or nil if they cannot be read.
func atimeFlagsOf(fd int) *uintptr {
	var st unix.Statfs_t
	if err := unix.Fstatfs(fd, &st); err != nil {
		return nil
	}
	flags := uintptr(st.Flags) & (unix.ST_NOATIME | unix.ST_NODIRATIME)
	if st.Flags&(unix.ST_NOATIME|unix.ST_RELATIME) == 0 {
		flags |= unix.MS_STRICTATIME
	}
	return &flags
}
