package passthrough

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// A version changes when a file does.
type version struct {
	size         uint64
	mtime, ctime int64
}

func versionOf(st *unix.Statx_t) version { return version{st.Size, nanos(st.Mtime), nanos(st.Ctime)} }

func (v version) inSeconds() bool { return v.ctime%1e9 == 0 }

// fresh reports whether a further change might still get the same times, which may come from a coarse clock.
// Even with a fine one, a write sets the times before it changes the data.
func (v version) fresh() bool {
	tick := 20 * time.Millisecond
	if v.inSeconds() {
		tick = 2 * time.Second
	}
	return time.Duration(time.Now().UnixNano()-v.ctime).Abs() < tick
}

// A summary has all that a change under way may yet do to a file's attributes, once it has set the times.
type summary struct {
	version
	rights
	blocks uint64
	links  uint32
}

// summaryOf returns zero unless an equal summary later proves that the attributes have not changed in between.
func (fs *FS) summaryOf(n *node, st *unix.Statx_t) summary {
	if !fs.isLocal(n) || !fs.fineTimes() || versionOf(st).inSeconds() {
		return summary{}
	}
	return summary{versionOf(st), rightsOf(st), st.Blocks, st.Nlink}
}

// hasFineTimes reports whether a local source gives a file a new ctime at any
// change after that has been read. Those are the multigrain timestamps of Linux 6.13.
func (fs *FS) hasFineTimes() bool {
	if !linuxAtLeast(6, 13) {
		return false
	}
	if fs.kind != unix.EXT4_SUPER_MAGIC {
		return true
	}
	// ext2 and ext3 have the same magic, and coarse times.
	mounts, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("ext4"))
	return slices.ContainsFunc(mounts, func(m *mountinfo.Info) bool { return unix.Mkdev(uint32(m.Major), uint32(m.Minor)) == fs.rootDev })
}

var linuxRelease = sync.OnceValues(func() (major, minor int) {
	var name unix.Utsname
	_ = unix.Uname(&name)
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor) // a release that cannot be read counts as old
	return major, minor
})

func linuxAtLeast(major, minor int) bool {
	hasMajor, hasMinor := linuxRelease()
	return hasMajor > major || hasMajor == major && hasMinor >= minor
}
