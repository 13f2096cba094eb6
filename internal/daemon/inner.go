package daemon

import (
	"cmp"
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
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/shortage"
)

// A filesystem that is mounted inside the source gets a volume of its own, so
// that it keeps its restrictions and its own device number. The server follows
// the mount table, and brings its volumes in line after each change.

// maxNesting ends the descent where two rlfs mounts lie in each other's sources.
const maxNesting = 4

// alignAgainMillis is the pause after a shortage has kept the volumes from being brought in line.
const alignAgainMillis = 200

// maxShut bounds how long a stalled filesystem inside the source keeps programs out of all the rest.
const maxShut = 10 * time.Second

// keepOut has programs wait for letIn. Until the inner volumes are there, they would use the directories that those cover.
func (s *Server) keepOut(top *volume) {
	open := top.conn.Shut()
	late := time.AfterFunc(maxShut, func() {
		s.settings.log.Warn("programs are let in, though some filesystems inside the source are not shown yet")
		open()
	})
	s.letIn = func() { late.Stop(); open() }
}

// follow runs until the outermost volume ends.
func (s *Server) follow(table int) {
	defer unix.Close(table)
	stop, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return
	}
	defer unix.Close(stop)
	go func() { <-s.top.done; _, _ = unix.Write(stop, []byte{1, 0, 0, 0, 0, 0, 0, 0}) }()
	for fds := []unix.PollFd{{Fd: int32(table), Events: unix.POLLPRI}, {Fd: int32(stop), Events: unix.POLLIN}}; fds[1].Revents == 0; {
		s.mu.Lock()
		timeout := -1
		if s.unaligned {
			timeout = alignAgainMillis
		}
		s.mu.Unlock()
		if _, err := unix.Poll(fds, timeout); err != unix.EINTR && fds[1].Revents == 0 {
			s.mu.Lock()
			s.align()
			s.mu.Unlock()
		}
	}
}

func devOf(m *mountinfo.Info) uint64 { return unix.Mkdev(uint32(m.Major), uint32(m.Minor)) }

// A mountTable has the mounts by ID.
type mountTable map[int]*mountinfo.Info

// find returns where a volume was mounted, or nil if it is no longer. A bind mount of its root is not it.
func (t mountTable) find(v *volume) *mountinfo.Info {
	if m := t[v.mountID]; m != nil && devOf(m) == v.Dev {
		return m
	}
	return nil
}

// identify notes a volume's ID, by which it is found wherever a rename takes it. If it has moved
// already, as it may have under an earlier server, the first mount of its root is taken for it.
func (v *volume) identify() {
	list, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter(mounts.Type))
	for _, m := range list {
		if devOf(m) == v.Dev && m.Root == "/" && (v.mountID == 0 || m.Mountpoint == v.Dir) {
			v.mountID = m.ID
		}
	}
}

func readMountTable() mountTable {
	infos, _ := mountinfo.GetMounts(nil)
	table := mountTable{}
	for _, m := range infos {
		table[m.ID] = m
	}
	return table
}

// align needs mu.
func (s *Server) align() {
	table := readMountTable()
	s.unaligned = len(table) == 0 // it could not be read
	top := table.find(s.top)
	source, err := os.Readlink(proc.FDPath(s.source))
	if top == nil || err != nil {
		return
	}
	s.sourceNow = source
	s.dirNow = top.Mountpoint
	inside := s.inside(table)
	for id, v := range s.inner {
		m := inside[id]
		// A rename in the source takes its mount along, and the kernel detaches the volume from the old name.
		moved := m != nil && v.files != nil && path.Join(s.sourceNow, v.inner) != m.Mountpoint
		if m == nil || devOf(m) != v.mountedDev || moved {
			s.detach(table, v)
		}
	}
	for _, m := range slices.SortedFunc(maps.Values(inside), func(a, b *mountinfo.Info) int { return cmp.Compare(a.Mountpoint, b.Mountpoint) }) {
		if s.inner[m.ID] == nil {
			s.attach(m)
		}
	}
	for _, v := range s.all() {
		if at := table.find(v); at != nil && table[v.origin.id] != nil {
			v.apply(flagsOf(at))
			if limits := flagsOf(table[v.origin.id]) & limitFlags; limits != v.limits {
				v.limits = limits
				_ = s.remount(v, at.Mountpoint)
			}
		}
	}
	s.pinBound(table)

	var paths []string
	for _, v := range s.inner {
		paths = append(paths, v.inner)
	}
	s.innerPaths.Store(&paths)
}

// leadsToMount reports whether there is an inner mount at or below a path from the outermost one.
func (s *Server) leadsToMount(name string) bool {
	paths := s.innerPaths.Load()
	return paths != nil && slices.ContainsFunc(*paths, func(inner string) bool {
		_, below := mounts.Below(inner, name)
		return below
	})
}

// all needs mu. It returns the volumes that were mounted.
func (s *Server) all() []*volume {
	return slices.DeleteFunc(append(slices.Collect(maps.Values(s.inner)), s.top), func(v *volume) bool { return v.files == nil })
}

// inside returns the mounts that can be seen in the source.
func (s *Server) inside(table mountTable) mountTable {
	own := map[uint64]bool{}
	found := mountTable{}
	for _, v := range s.all() {
		own[v.Dev] = true
	}
	for _, m := range table {
		rest, below := mounts.Below(m.Mountpoint, s.sourceNow)
		nesting := 0
		at := m
		for steps := 0; at != nil && at.ID != s.top.origin.id && !own[devOf(at)] && steps < len(table); steps++ {
			if at.FSType == mounts.Type {
				nesting++
			}
			at = table[at.Parent]
		}
		if !below || rest == "" || at == nil || at.ID != s.top.origin.id || nesting > maxNesting {
			continue
		}
		if !s.hidden(m, rest) {
			found[m.ID] = m
		}
	}
	return found
}

// hidden reports whether it is certain that the source does not show a mount at its path, as when another covers it.
func (s *Server) hidden(m *mountinfo.Info, rest string) bool {
	fd, err := s.openInSource(rest)
	if err != nil {
		return err == unix.ENOENT || err == unix.ENOTDIR || err == unix.ELOOP || s.inner[m.ID] == nil && !shortage.Is(err)
	}
	defer unix.Close(fd)
	seen, _ := originOf(fd)
	return seen.id != m.ID
}

func (s *Server) openInSource(rest string) (int, error) {
	return unix.Openat2(s.source, "."+rest, &unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_SYMLINKS})
}

// attach also notes a failure, so that it is tried once, unless the cause is a shortage.
func (s *Server) attach(m *mountinfo.Info) {
	rest, _ := mounts.Below(m.Mountpoint, s.sourceNow)
	v := s.newVolume(strings.TrimPrefix(rest, "/"))
	v.mountedDev = devOf(m)
	if err := s.mountInner(v, rest); shortage.Is(err) {
		s.unaligned = true
		return
	} else if err != nil {
		s.warn("a filesystem inside the source is not shown", "dir", m.Mountpoint, "error", err.Error())
		v = &volume{mountedDev: devOf(m)}
	}
	s.inner[m.ID] = v
}

func (s *Server) mountInner(v *volume, rest string) error {
	source, err := s.openInSource(rest)
	if err != nil {
		return err
	}
	defer unix.Close(source)
	target, release, err := selfclient.Open(func() (int, error) {
		if v.Dead() { // an earlier server died while it mounted this
			_ = fusedev.Unmount(v.Dir, true)
		}
		return unix.Openat2(unix.AT_FDCWD, v.Dir, &unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_SYMLINKS})
	})
	if err != nil {
		return err
	}
	defer release()
	return s.mountVolume(v, source, target)
}

// detach takes a volume away, with those below it, which align then brings back if they are still due.
func (s *Server) detach(table mountTable, v *volume) {
	at := table.find(v)
	maps.DeleteFunc(s.inner, func(_ int, other *volume) bool {
		if there := table.find(other); other != v && at != nil && there != nil {
			_, below := mounts.Below(there.Mountpoint, at.Mountpoint)
			return below
		}
		return other == v
	})
	if at != nil {
		selfclient.Do(func() {
			if top, _ := proc.InodeAt(at.Mountpoint); top.Dev == v.Dev {
				_ = fusedev.Unmount(at.Mountpoint, true)
			}
		})
	}
}

// remount gives a volume the server's flags and its origin's limits.
func (s *Server) remount(v *volume, dir string) error {
	flags := s.flags | v.limits
	err := error(unix.ENOSYS)
	if flags&(unix.MS_NOATIME|unix.MS_STRICTATIME) == 0 {
		flags |= unix.MS_RELATIME // or the present way would stay
	}
	selfclient.Do(func() {
		if top, _ := proc.InodeAt(dir); top.Dev == v.Dev {
			err = unix.Mount("", dir, "", unix.MS_REMOUNT|flags, "")
		} else {
			err = nil // another mount hides it
		}
	})
	if err == nil {
		v.apply(flags)
	}
	return err
}

// control answers ioctl.SendControl.
func (s *Server) control(message ioctl.Control) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	table := readMountTable()
	if len(table) == 0 {
		return unix.EAGAIN // it could not be read
	}
	maps.DeleteFunc(s.inner, func(_ int, v *volume) bool { return table.find(v) == nil })
	if old := s.flags; message.Remount != 0 {
		s.flags = uintptr(message.Flags) & allFlags()
		if err := s.remountAll(table); err != nil {
			s.flags = old
			_ = s.remountAll(table)
			return err
		}
		s.save()
	}
	s.align()
	return nil
}

func (s *Server) remountAll(table mountTable) (err error) {
	for _, v := range s.all() {
		if at := table.find(v); at != nil {
			err = cmp.Or(err, s.remount(v, at.Mountpoint))
		}
	}
	return err
}

// pinBound keeps what is newly bound elsewhere reachable: a bind mount outlasts its file's name.
func (s *Server) pinBound(table mountTable) {
	before := s.bound
	s.bound = map[origin]bool{}
	for _, v := range s.all() {
		for _, m := range table {
			id := origin{m.ID, v.Dev}
			if devOf(m) != v.Dev || m.Root == "/" {
				continue
			}
			s.bound[id] = true
			var file proc.Inode
			if !before[id] && selfclient.Do(func() { file, _ = proc.InodeAt(m.Mountpoint) }) && file.Dev == v.Dev {
				v.files.Pin(file.Ino)
			}
		}
	}
}
