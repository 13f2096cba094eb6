package passthrough

import (
	"os"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// showsUnmappedIDs is true for an ordinary user's daemon that has mounted in a user namespace.
var showsUnmappedIDs = sync.OnceValue(func() bool { return os.Geteuid() != 0 && creds.MayMount() && !creds.HasAllIDs() })

// ownerOf returns the user and group that the mount shows for a file.
//
// In such a namespace every other user and group is nobody. The kernel then lets no one write the file
// or be in its group, whatever the source would allow. So where that would take a right away, the file
// is shown as the user's own. The source still judges each call, since the daemon is that same user.
func (fs *FS) ownerOf(n *inodes.Node, st *unix.Statx_t) fuse.Owner {
	owner := fuse.Owner{Uid: st.Uid, Gid: st.Gid}
	if !showsUnmappedIDs() || creds.IsMapped(st.Uid, st.Gid) {
		return owner
	}
	self := fuse.Owner{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())}
	othersMayWrite := st.Mode&(unix.S_IWGRP|unix.S_IWOTH) != 0
	if st.Uid == self.Uid || othersMayWrite && fs.mayAccess(n, unix.W_OK) {
		return self
	}
	onlyByGroup := uint32(st.Mode>>3) &^ uint32(st.Mode) & (unix.R_OK | unix.X_OK)
	if onlyByGroup != 0 && fs.mayAccess(n, onlyByGroup) {
		owner.Gid = self.Gid
	}
	return owner
}

func (fs *FS) mayAccess(n *inodes.Node, mode uint32) bool {
	fd, err := fs.Nodes.Acquire(n)
	if err != nil {
		return false
	}
	defer fd.Release()
	return unix.Access(proc.FDPath(fd.Num), mode) == nil
}
