package files

import (
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/proc"
)

// asCaller runs create with the caller's filesystem ids, so that a file is born
// with the right owner and group. The daemon's capabilities stay: a request
// does not carry the caller's other groups, and the kernel has checked already.
func (fs *FS) asCaller(caller *fuse.Caller, create func() error) error {
	if !fs.privileged {
		return create()
	}
	gid := unix.Getegid()
	if caller.Uid == 0 && int(caller.Gid) == gid {
		return create()
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var caps [2]unix.CapUserData
	if err := unix.Capget(&header, &caps[0]); err != nil {
		return err
	}
	defer func() { _, _ = unix.Setfsuid(0), unix.Setfsgid(gid) }()
	_, _ = unix.Setfsgid(int(caller.Gid)), unix.Setfsuid(int(caller.Uid))
	// These calls report no failure, other than by leaving the old id.
	nowUID, _ := unix.SetfsuidRetUid(-1)
	nowGID, _ := unix.SetfsgidRetGid(-1)
	if uint32(nowUID) != caller.Uid || uint32(nowGID) != caller.Gid {
		return unix.EPERM
	}
	if err := unix.Capset(&header, &caps[0]); err != nil {
		return err
	}
	return create()
}

func inGroup(caller *fuse.Caller, gid uint32) bool {
	if caller.Gid == gid || caller.Uid == 0 {
		return true
	}
	groups := proc.Field(proc.Read(int(caller.Pid), "status"), "Groups")
	return slices.Contains(strings.Fields(groups), strconv.FormatUint(uint64(gid), 10))
}

// withoutPrivileges returns the mode that a file has after the caller changes it.
func withoutPrivileges(st *unix.Statx_t, caller *fuse.Caller) uint16 {
	mode := st.Mode
	if mode&unix.S_IFMT == unix.S_IFDIR {
		return mode
	}
	if mode&unix.S_ISGID != 0 && (mode&unix.S_IXGRP != 0 || !inGroup(caller, st.Gid)) {
		mode &^= unix.S_ISGID
	}
	return mode &^ unix.S_ISUID
}

// dropPrivileges clears setuid and setgid, as an unprivileged write does. An
// unprivileged daemon leaves that to the backing filesystem, which also clears
// file capabilities whoever writes.
func (fs *FS) dropPrivileges(fd int, caller *fuse.Caller) error {
	if !fs.privileged {
		return nil
	}
	st, err := statFD(fd)
	if mode := withoutPrivileges(&st, caller); err == nil && mode != st.Mode {
		return unix.Chmod(proc.FD(fd), uint32(mode&0o7777))
	}
	return err
}
