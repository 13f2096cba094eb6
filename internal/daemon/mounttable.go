package daemon

import (
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
)

// A mountTable has the entries of /proc/self/mountinfo, by ID.
type mountTable map[int]*mountinfo.Info

// readMountTable returns an empty table if it cannot be read.
func readMountTable() mountTable {
	infos, _ := mountinfo.GetMounts(nil)
	table := mountTable{}
	for _, m := range infos {
		table[m.ID] = m
	}
	return table
}

// find returns a volume's entry, or nil if it is no longer mounted. A bind mount of its root is not it.
func (t mountTable) find(v *volume) *mountinfo.Info {
	if m := t[v.mountID]; m != nil && mounts.DevOf(m) == v.Dev {
		return m
	}
	return nil
}

// findMountID notes a volume's ID, by which it is found wherever a rename takes it. If it has moved
// already, as it may have under an earlier server, the first mount of its root is taken for it.
func (v *volume) findMountID() {
	infos, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter(mounts.Type))
	for _, m := range infos {
		isRoot := mounts.DevOf(m) == v.Dev && m.Root == "/"
		if isRoot && (v.mountID == 0 || m.Mountpoint == v.Dir) {
			v.mountID = m.ID
		}
	}
}

// A mountKey names a mount. The kernel uses an ID again, so the device is part of it.
type mountKey struct {
	id  int
	dev uint64
}

// mountKeyOf returns the mount that a descriptor is on, and the type of its file. Both are zero if that fails.
func mountKeyOf(fd int) (key mountKey, fileType uint32) {
	var st unix.Statx_t
	_ = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_MNT_ID|unix.STATX_TYPE, &st)
	return mountKey{int(st.Mnt_id), unix.Mkdev(st.Dev_major, st.Dev_minor)}, uint32(st.Mode & unix.S_IFMT)
}
