package usage

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/othershm"
)

// A location is a path within one filesystem. It is the same from every mount namespace, whatever is mounted where.
type location struct {
	dev  uint64 // as the mount table has it
	path string
}

// locate returns the location of a path that lies on a mount.
func locate(m *mountinfo.Info, name string) (location, bool) {
	rest, below := mounts.Below(name, m.Mountpoint)
	return location{mounts.DevOf(m), path.Join(m.Root, rest)}, below
}

// Tree is a directory, with the filesystems that are mounted inside it.
type Tree []location

// TreeAt returns the tree of a directory, which is given without symbolic links. If an
// rlfs mount covers the directory, the tree is the one beneath that.
func TreeAt(dir string) Tree {
	infos, _ := mountinfo.GetMounts(nil)
	byID := map[int]*mountinfo.Info{}
	for _, m := range infos {
		byID[m.ID] = m
	}
	top, _ := followLink(dir)
	base := byID[top.mountID]
	if base != nil && base.FSType == mounts.Type && base.Mountpoint == dir {
		base = byID[base.Parent]
	}
	if base == nil {
		return nil
	}
	root, _ := locate(base, dir)
	tree := Tree{root}
	for _, m := range infos {
		if rest, below := mounts.Below(m.Mountpoint, dir); below && rest != "" && m.FSType != mounts.Type {
			tree = append(tree, location{mounts.DevOf(m), m.Root})
		}
	}
	return tree
}

// TreeOfDevice returns the tree of a whole filesystem.
func TreeOfDevice(dev uint64) Tree { return Tree{{dev, "/"}} }

func (t Tree) has(at location) bool {
	return slices.ContainsFunc(t, func(root location) bool {
		_, below := mounts.Below(at.path, root.path)
		return below && at.dev == root.dev
	})
}

// reaches reports whether a reference of a process leads into the tree.
func (t Tree) reaches(p process, ref reference) bool {
	for _, m := range p.mounts() {
		// A mapping does not name its mount, so any of its filesystem's may be the one.
		if m.ID != ref.mountID && (ref.mountID != 0 || mounts.DevOf(m) != ref.dev) {
			continue
		}
		if at, ok := locate(m, ref.path); ok && t.has(at) {
			return true
		}
	}
	return false
}

// Users returns the processes that use the tree itself, and not through an rlfs mount.
// They include the first of each other namespace that has part of it bound elsewhere, as a container's volume is.
func (t Tree) Users() (users []User) {
	seen := map[proc.Inode]bool{}
	for p := range processes() {
		if p.Elsewhere && !seen[p.namespace] && t.isBound(p) || t.isUsed(p) {
			users = append(users, p.User)
		}
		seen[p.namespace] = true
	}
	return users
}

func (t Tree) isBound(p process) bool {
	return slices.ContainsFunc(p.mounts(), func(m *mountinfo.Info) bool {
		return m.Root != "/" && t.has(location{mounts.DevOf(m), m.Root})
	})
}

func (t Tree) isUsed(p process) bool {
	for ref := range references(p.PID) {
		if t.reaches(p, ref) {
			return true
		}
	}
	return false
}

// Lock is a lock that a process holds on a file.
type Lock struct {
	User
	Path string
}

// String names the file and the process.
func (l Lock) String() string { return fmt.Sprintf("%s is locked by %s", l.Path, l.User) }

// KernelOnlyLocks returns the locks in the tree on directories, FIFOs and devices. FUSE leaves those
// to the kernel, which would take the same file on a mount for another, and so grant them again.
func (t Tree) KernelOnlyLocks() (locks []Lock) {
	for p := range processes() {
		for ref := range references(p.PID) {
			_, fd, open := strings.Cut(ref.link, "/fd/")
			if !open || ref.mode&unix.S_IFMT == unix.S_IFREG || !t.reaches(p, ref) {
				continue
			}
			// A marker stands for a regular file's locks, and those the mount does meet.
			held := proc.ParseLocks(proc.Read(p.PID, "fdinfo/"+fd))
			if !othershm.OnlyMarkers(held) {
				locks = append(locks, Lock{p.User, ref.path})
			}
		}
	}
	return locks
}
