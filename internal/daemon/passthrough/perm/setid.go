package perm

import (
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// SetIDBits are the bits that a write or a chown may clear. The mount has CAP_HANDLE_KILLPRIV_V2,
// with which the kernel leaves that to the daemon.
const SetIDBits = unix.S_ISUID | unix.S_ISGID

// ClearSetID clears setuid and setgid, as a write by an unprivileged caller does. An ordinary
// user's daemon leaves that to the backing filesystem, which also clears file capabilities
// whoever writes.
func (c *Checker) ClearSetID(n *inodes.Node, fd int, caller *fuse.Caller) error {
	if !c.Source.Privileged {
		return nil
	}
	st, err := source.Stat(fd)
	if err != nil {
		return err
	}
	mode := modeAfterWrite(&st, caller)
	if mode == st.Mode {
		return nil
	}

	st.Mode = mode
	n.Attrs.RecordOwnChange(&st)
	defer c.Kernel.DropAttributes(n.ID)
	// It runs as the owner that was just seen, so that the old mode cannot land on a file that has
	// changed hands since.
	return c.OwnerRights(n).Do(func() error { return unix.Chmod(proc.FDPath(fd), uint32(mode&0o7777)) })
}

// modeAfterWrite follows Linux: setgid on a file that its group cannot run stays, if the caller is
// in that group.
func modeAfterWrite(st *unix.Statx_t, header *fuse.Caller) uint16 {
	mode := st.Mode
	if source.IsDir(st) || mode&SetIDBits == 0 {
		return mode
	}
	caller := creds.Of(header)
	inGroup := caller.GID == st.Gid || slices.Contains(caller.Groups, st.Gid) || caller.Caps.Has(unix.CAP_FSETID)
	if mode&unix.S_IXGRP != 0 || !inGroup {
		mode &^= unix.S_ISGID
	}
	return mode &^ unix.S_ISUID
}
