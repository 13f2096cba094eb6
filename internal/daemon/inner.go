package daemon

import (
	"cmp"
	"encoding/binary"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/shortage"
)

// A filesystem that is mounted inside the source gets a volume of its own, so that it keeps its
// restrictions and its own device number. The server follows the mount table, and brings its volumes
// in line after each change.

const (
	// maxNesting ends the descent where two rlfs mounts lie in each other's sources.
	maxNesting = 4
	// retrySyncMillis is the pause after a shortage or a rename has kept the volumes from being brought in line.
	retrySyncMillis = 200
	// renameTime is how long after a rename the kernel may still be detaching mounts; see isRenamingLocked.
	renameTime = 3 * time.Second
)

// followMountTable runs until the outermost volume ends. tableFD is of /proc/self/mountinfo, on which
// the kernel signals POLLPRI at each change.
func (s *Server) followMountTable(tableFD int) {
	defer unix.Close(tableFD)
	stopFD, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return
	}
	defer unix.Close(stopFD)
	go func() {
		<-s.top.done
		_, _ = unix.Write(stopFD, binary.NativeEndian.AppendUint64(nil, 1)) // its count cannot overflow
	}()

	fds := []unix.PollFd{{Fd: int32(tableFD), Events: unix.POLLPRI}, {Fd: int32(stopFD), Events: unix.POLLIN}}
	for {
		_, err := unix.Poll(fds, s.pollTimeout())
		if fds[1].Revents != 0 {
			return
		}
		if err != unix.EINTR {
			s.mu.Lock()
			s.syncVolumesLocked()
			s.mu.Unlock()
		}
	}
}

func (s *Server) pollTimeout() (millis int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.retrySync {
		return retrySyncMillis
	}
	return -1
}

// syncVolumesLocked brings the inner volumes in line with the mount table.
func (s *Server) syncVolumesLocked() {
	table := readMountTable()
	s.retrySync = len(table) == 0
	top := table.find(s.top)
	source, err := os.Readlink(proc.FDPath(s.sourceFD))
	if top == nil || err != nil {
		return
	}
	s.sourceNow = source
	s.dirNow = top.Mountpoint

	wanted := s.mountsInSourceLocked(table)
	var lost []int
	for id, v := range s.inner {
		switch {
		case !s.stillShowsLocked(v, wanted[id]):
			originIsStillMounted := table[id] != nil
			if originIsStillMounted {
				s.renamedAt = time.Now()
			}
			s.detachLocked(table, v)
		case v.isMounted() && table.find(v) == nil && s.isRenamingLocked():
			lost = append(lost, id)
		}
	}
	// In the order of their paths, each volume finds the one that it is to be mounted on.
	byPath := func(a, b *mountinfo.Info) int { return cmp.Compare(a.Mountpoint, b.Mountpoint) }
	for _, m := range slices.SortedFunc(maps.Values(wanted), byPath) {
		if s.inner[m.ID] == nil {
			s.attachLocked(m)
			s.barrier.extend()
		}
	}
	// Lost volumes are forgotten only now, so that the next sync mounts them, and not this one. By then the kernel
	// has finished with the old name. If 'rlfs unmount' took them instead, it has had time to take the outer mount too.
	for _, id := range lost {
		delete(s.inner, id)
		s.retrySync = true
	}
	for _, v := range s.mountedVolumesLocked() {
		s.syncFlagsLocked(table, v)
	}
	s.pinBindMountsLocked(table)

	var paths []string
	for _, v := range s.inner {
		paths = append(paths, v.inner)
	}
	s.innerPaths.Store(&paths)
}

// isRenamingLocked reports whether a volume that has gone may have been taken by the kernel, and not by a user.
// The kernel detaches mounts below an old name until it finds none (d_invalidate in fs/dcache.c). The new name has
// the same dentry, so a volume that is mounted there meanwhile goes too.
func (s *Server) isRenamingLocked() bool { return time.Since(s.renamedAt) < renameTime }

// stillShowsLocked reports whether an inner volume is right for the mount that has its origin's ID now,
// which may be nil.
func (s *Server) stillShowsLocked(v *volume, origin *mountinfo.Info) bool {
	if origin == nil || mounts.DevOf(origin) != v.mountedDev {
		return false
	}
	// A rename in the source takes its mount along, and the kernel detaches the volume from the old name.
	return !v.isMounted() || path.Join(s.sourceNow, v.inner) == origin.Mountpoint
}

// syncFlagsLocked follows a remount of a volume, or of its origin, that did not come through the daemon.
func (s *Server) syncFlagsLocked(table mountTable, v *volume) {
	at := table.find(v)
	origin := table[v.origin.id]
	if at == nil || origin == nil {
		return
	}
	v.applyFlagsLocked(flagsOf(at))
	if limits := flagsOf(origin) & limitFlags; limits != v.limits {
		v.limits = limits
		_ = s.remountLocked(v, at.Mountpoint) // it fails while a file is open for writing, as the origin's would have
	}
}

// leadsToMount reports whether there is an inner volume at or below a path from the outermost one.
func (s *Server) leadsToMount(name string) bool {
	paths := s.innerPaths.Load()
	return paths != nil && slices.ContainsFunc(*paths, func(inner string) bool {
		_, below := mounts.Below(inner, name)
		return below
	})
}

// mountedVolumesLocked returns the volumes that were mounted, the outermost too.
func (s *Server) mountedVolumesLocked() []*volume {
	all := append(slices.Collect(maps.Values(s.inner)), s.top)
	return slices.DeleteFunc(all, func(v *volume) bool { return !v.isMounted() })
}

// mountsInSourceLocked returns the mounts that can be seen inside the source.
func (s *Server) mountsInSourceLocked(table mountTable) mountTable {
	ownDevs := map[uint64]bool{}
	for _, v := range s.mountedVolumesLocked() {
		ownDevs[v.Dev] = true
	}
	found := mountTable{}
	for _, m := range table {
		rest, below := mounts.Below(m.Mountpoint, s.sourceNow)
		if !below || rest == "" || !s.hangsFromSource(table, m, ownDevs) {
			continue
		}
		hidden := s.isHiddenLocked(m, rest)
		if !hidden {
			found[m.ID] = m
		}
	}
	return found
}

// hangsFromSource reports whether a mount's parents lead to the source's own mount, by way of none of
// this server's volumes. Under a mount in place, those have the same paths as what they show.
func (s *Server) hangsFromSource(table mountTable, m *mountinfo.Info, ownDevs map[uint64]bool) bool {
	nesting := 0
	// The count bounds the walk, since a namespace's root can be its own parent.
	for range len(table) + 1 {
		switch {
		case m == nil:
			return false
		case m.ID == s.top.origin.id:
			return nesting <= maxNesting
		case ownDevs[mounts.DevOf(m)]:
			return false
		case m.FSType == mounts.Type:
			nesting++
		}
		m = table[m.Parent]
	}
	return false
}

// isHiddenLocked reports whether the source does not show a mount at its path, as when another covers it.
func (s *Server) isHiddenLocked(m *mountinfo.Info, rest string) bool {
	fd, err := s.openInSource(rest)
	if err == unix.ENOENT || err == unix.ENOTDIR || err == unix.ELOOP {
		return true
	}
	if err != nil {
		// Nothing is known. A volume that is there stays, and a shortage leads to another try.
		return s.inner[m.ID] == nil && !shortage.Is(err)
	}
	defer unix.Close(fd)
	seen, _ := mountKeyOf(fd)
	return seen.id != m.ID
}

// openInSource opens a path below the source, which begins with a slash.
func (s *Server) openInSource(rest string) (int, error) {
	return openWithoutLinks(s.sourceFD, "."+rest)
}

func openWithoutLinks(dir int, path string) (int, error) {
	return unix.Openat2(dir, path, &unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_SYMLINKS})
}

// attachLocked makes the volume for a mount inside the source. If that fails it leaves one that is not
// mounted, so that it is tried only once, unless the cause is a shortage or a rename.
func (s *Server) attachLocked(m *mountinfo.Info) {
	rest, _ := mounts.Below(m.Mountpoint, s.sourceNow)
	v := s.newVolume(strings.TrimPrefix(rest, "/"))
	v.mountedDev = mounts.DevOf(m)
	err := s.mountInnerLocked(v, rest)
	if shortage.Is(err) || err != nil && s.isRenamingLocked() {
		s.retrySync = true
		return
	}
	if err != nil {
		s.warnLocked("a filesystem inside the source is not shown", "dir", m.Mountpoint, "error", err.Error())
		v = &volume{mountedDev: mounts.DevOf(m)}
	}
	s.inner[m.ID] = v
}

func (s *Server) mountInnerLocked(v *volume, rest string) error {
	source, err := s.openInSource(rest)
	if err != nil {
		return err
	}
	defer unix.Close(source)

	// The mount point lies on the daemon's own mount.
	target, release, err := selfclient.Open(func() (int, error) {
		if v.Dead() { // an earlier server died while it mounted this
			_ = fusedev.Unmount(v.Dir, true)
		}
		return openWithoutLinks(unix.AT_FDCWD, v.Dir)
	})
	if err != nil {
		return err
	}
	defer release()
	return s.mountVolumeLocked(v, source, target)
}

// detachLocked takes a volume away, with those below it. The caller brings those back if they are still due.
func (s *Server) detachLocked(table mountTable, v *volume) {
	at := table.find(v)
	maps.DeleteFunc(s.inner, func(_ int, other *volume) bool {
		there := table.find(other)
		if other == v || at == nil || there == nil {
			return other == v
		}
		_, below := mounts.Below(there.Mountpoint, at.Mountpoint)
		return below
	})
	if at == nil {
		return
	}
	selfclient.Do(func() {
		// If another mount hides the volume, the unmount would take that one.
		if top, _ := proc.InodeAt(at.Mountpoint); top.Dev == v.Dev {
			_ = fusedev.Unmount(at.Mountpoint, true) // it fails only if someone else was quicker
		}
	})
}

// pinBindMountsLocked pins each file that has newly been bound elsewhere, since a bind mount outlasts its file's name.
func (s *Server) pinBindMountsLocked(table mountTable) {
	before := s.bound
	s.bound = map[mountKey]bool{}
	for _, v := range s.mountedVolumesLocked() {
		for _, m := range table {
			if mounts.DevOf(m) != v.Dev || m.Root == "/" {
				continue
			}
			key := mountKey{m.ID, v.Dev}
			s.bound[key] = true
			if before[key] {
				continue
			}
			var file proc.Inode
			selfclient.Do(func() { file, _ = proc.InodeAt(m.Mountpoint) })
			if file.Dev == v.Dev {
				v.files.Nodes.PinByNumber(file.Ino)
			}
		}
	}
}
