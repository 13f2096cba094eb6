package passthrough

import (
	"runtime"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// CAP_HANDLE_KILLPRIV_V2 leaves it to the daemon to clear setuid and setgid.

const setIDs = unix.S_ISUID | unix.S_ISGID

// withoutPrivileges returns the mode that a file has after the caller changes it.
func withoutPrivileges(st *unix.Statx_t, header *fuse.Caller) uint16 {
	mode := st.Mode
	if isDir(st) || mode&setIDs == 0 {
		return mode
	}
	caller := creds.Of(header)
	inGroup := caller.GID == st.Gid || slices.Contains(caller.Groups, st.Gid) || caller.Caps.Has(unix.CAP_FSETID)
	if mode&unix.S_IXGRP != 0 || !inGroup {
		mode &^= unix.S_ISGID
	}
	return mode &^ unix.S_ISUID
}

// dropPrivileges clears setuid and setgid, as an unprivileged write does. An
// unprivileged daemon leaves that to the backing filesystem, which also clears
// file capabilities whoever writes.
func (fs *FS) dropPrivileges(n *node, fd int, caller *fuse.Caller) error {
	if !fs.privileged {
		return nil
	}
	st, err := statFD(fd)
	mode := withoutPrivileges(&st, caller)
	if err != nil || mode == st.Mode {
		return err
	}
	st.Mode = mode
	fs.changedItself(n, &st)
	defer fs.config.Kernel.DropAttributes(n.id)
	// As the owner that was just seen, so that the old mode cannot land on a file that has changed hands.
	return fs.asOwner(n).Do(func() error { return unix.Chmod(proc.FDPath(fd), uint32(mode&0o7777)) })
}

// setNothing answers a request that sets nothing. The kernel sends one before a
// write to a file with privileges, and another, unchecked, for chown(-1, -1).
func (fs *FS) setNothing(in *fuse.InHeader, n *node, fd int) error {
	chown := func() error { return unix.Fchownat(fd, "", -1, -1, unix.AT_EMPTY_PATH) }
	st, err := statFD(fd)
	switch {
	case err != nil:
		return err
	case fs.written(n, nil) && !chowns(in.Pid):
		return fs.dropPrivileges(n, fd, &in.Caller)
	case st.Mode&setIDs == 0 || isDir(&st):
		return chown()
	case creds.Of(&in.Caller).Known || !fs.privileged:
		return fs.asCaller(in, chown)
	}
	return (&creds.Rights{UID: creds.UID(&in.Caller), GID: st.Gid}).Do(chown)
}

// chowns reports whether a thread is known to be in one of the chown calls.
func chowns(thread uint32) bool {
	number, _, known := proc.CurrentSyscall(int(thread))
	const chown, lchown = 92, 94 // only amd64 has these two
	return known && (number == unix.SYS_FCHOWN || number == unix.SYS_FCHOWNAT || runtime.GOARCH == "amd64" && (number == chown || number == lchown))
}

// written reports whether the node is open for writing, other than by one handle that may be nil.
func (fs *FS) written(n *node, except *Handle) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return n.open != nil && slices.ContainsFunc(n.open.handles, func(h *Handle) bool { return h.writable && h != except })
}

// Written reports whether another handle has the file open for writing.
func (fs *FS) Written(h *Handle) bool { return fs.written(h.node, h) }
