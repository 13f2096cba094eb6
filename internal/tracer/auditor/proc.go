package auditor

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"os"
	"path"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
	"golang.org/x/sys/unix"
)

// credentials are those with which /proc lets a process be seen.
type credentials struct{ uid, gid int }

// look runs a function that reads of the process in /proc. Root without CAP_SYS_PTRACE, as in a container, sees another
// user's process only with that user's filesystem ids (__ptrace_may_access in kernel/ptrace.c).
func (p *process) look(read func()) {
	if p.owner == nil {
		read()
		return
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	// If these fail, so does the read.
	_, _ = unix.Setfsgid(p.owner.gid), unix.Setfsuid(p.owner.uid)
	defer func() { _, _ = unix.Setfsuid(os.Geteuid()), unix.Setfsgid(os.Getegid()) }()
	read()
}

// stat follows a link of /proc, and asks the file's filesystem nothing.
func (p *process) stat(link string) (st unix.Statx_t, err error) {
	read := func() { err = unix.Statx(unix.AT_FDCWD, link, unix.AT_STATX_DONT_SYNC, unix.STATX_BASIC_STATS, &st) }
	p.look(read)
	if err == unix.EACCES && os.Geteuid() == 0 {
		status := proc.Read(p.pid, "status")
		p.owner = &credentials{}
		_, _ = fmt.Sscan(proc.Field(status, "Uid"), &p.owner.uid)
		_, _ = fmt.Sscan(proc.Field(status, "Gid"), &p.owner.gid)
		p.look(read)
	}
	return st, err
}

func inodeOf(st *unix.Statx_t) proc.Inode {
	return proc.Inode{Dev: unix.Mkdev(st.Dev_major, st.Dev_minor), Ino: st.Ino}
}

func (dt *descriptorTable) link(fd int) string {
	return "/proc/" + strconv.Itoa(dt.threads[0].ID) + "/fd/" + strconv.Itoa(fd)
}

func (dt *descriptorTable) process() *process { return dt.threads[0].process }

func (dt *descriptorTable) stat(fd int) (unix.Statx_t, error) { return dt.process().stat(dt.link(fd)) }

func (dt *descriptorTable) isClosed(fd int) bool {
	_, err := dt.stat(fd)
	return err != nil
}

// pathOf returns "" if the descriptor has been closed.
func (dt *descriptorTable) pathOf(fd int) (name string) {
	dt.process().look(func() { name, _ = os.Readlink(dt.link(fd)) })
	return name
}

func (dt *descriptorTable) info(fd int) (data []byte) {
	dt.process().look(func() { data = proc.Read(dt.threads[0].ID, "fdinfo/"+strconv.Itoa(fd)) })
	return data
}

// all returns every descriptor, known or not.
func (dt *descriptorTable) all() (fds []int) {
	dt.process().look(func() { fds = proc.Numbers(path.Dir(dt.link(0))) })
	slices.Sort(fds)
	return fds
}

// mayHaveClassicLock asks the kernel. That shows a lock under the description which first took it, and none on FUSE.
func (dt *descriptorTable) mayHaveClassicLock(f *file) bool {
	isClassic := func(l proc.Lock) bool { return !l.OFD && !l.Flock }
	isOpen := false
	for d := range f.descriptions {
		if d.fds[dt] == nil {
			continue
		}
		fd := d.fds[dt][0]
		if slices.ContainsFunc(proc.ParseLocks(dt.info(fd)), isClassic) {
			return true
		}
		st, err := dt.stat(fd)
		isOpen = isOpen || err == nil && inodeOf(&st) == f.inode
	}
	// If the locking description itself has been closed unseen, its locks were meant to end.
	return !isOpen || dt.isOnFUSE(f)
}

func (dt *descriptorTable) isOnFUSE(f *file) bool {
	all, _ := mountinfo.GetMountsFromReader(bytes.NewReader(proc.Read(dt.threads[0].ID, "mountinfo")), nil) // the process is stopped
	return slices.ContainsFunc(all, func(m *mountinfo.Info) bool {
		return mounts.DevOf(m) == f.inode.Dev && (strings.HasPrefix(m.FSType, "fuse") || m.FSType == "virtiofs")
	})
}

// pathNow returns the path that a file has, which ends in proc.DeletedMark if it has none. The file may be nil.
func (f *file) pathNow() string {
	if f == nil {
		return ""
	}
	for d := range f.descriptions {
		for dt, fds := range d.fds {
			return dt.pathOf(fds[0])
		}
	}
	return ""
}

// held returns the locks that the kernel has granted on a file, which may be nil, through known descriptions.
func (f *file) held() (locks []table.Lock) {
	if f == nil {
		return nil
	}
	for d := range f.descriptions {
		// The oldest table comes first. A lock of the description is taken for that one's.
		tables := slices.SortedFunc(maps.Keys(d.fds), func(a, b *descriptorTable) int { return cmp.Compare(a.id, b.id) })
		for i, dt := range tables {
			for _, l := range proc.ParseLocks(dt.info(d.fds[dt][0])) {
				if i == 0 || !l.OFD && !l.Flock {
					locks = append(locks, lockOf(l, table.Identity{PID: dt.process().pid, DescriptionID: d.id, Flock: l.Flock}))
				}
			}
		}
	}
	return locks
}

func lockOf(l proc.Lock, who table.Identity) table.Lock {
	lock := table.Lock{Range: table.Range{Start: l.Start, End: l.End}, Type: table.Read, Identity: who}
	if l.Write {
		lock.Type = table.Write
	}
	return lock
}

// resolve returns a name's path as /proc would show it. Its directory is looked up only in the kernel's
// cache, and is otherwise taken as it is written.
func (t *Thread) resolve(name Name) (resolved string) {
	given := t.Memory().String(name.Address, unix.PathMax)
	start, how := t.table.link(name.Dir), unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: resolveCached}
	if path.IsAbs(given) {
		start = fmt.Sprintf("/proc/%d/root", t.ID)
		how.Resolve |= unix.RESOLVE_IN_ROOT
	} else if name.Dir == unix.AT_FDCWD {
		start = fmt.Sprintf("/proc/%d/cwd", t.ID)
	}
	t.process.look(func() {
		startPath, _ := os.Readlink(start) // if that fails, the path matches no file
		resolved = path.Join(startPath, given)
		dir, base := path.Split(given)
		if dir == "" {
			return
		}
		from, err := unix.Open(start, unix.O_PATH|unix.O_CLOEXEC, 0)
		if err != nil {
			return
		}
		defer unix.Close(from)
		found, err := unix.Openat2(from, dir, &how)
		if err != nil {
			return
		}
		defer unix.Close(found)
		if dirPath, err := os.Readlink(proc.FDPath(found)); err == nil {
			resolved = path.Join(dirPath, base)
		}
	})
	return resolved
}

// resolveCached is RESOLVE_CACHED of openat2(2).
const resolveCached = 0x20

func (t *Thread) sqliteLibraries() (paths []string) {
	t.process.look(func() {
		paths = proc.LibrariesWith(t.ID, []byte(dblocks.LibraryMark), "sqlite", func(_ string, search func()) { search() })
	})
	return paths
}
