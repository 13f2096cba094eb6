package scan

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A view is the filesystem as some processes see it: one mount namespace, from one root.
type view struct {
	all *views
	// thread is one that has it.
	thread int
	// isOwn says that it has this process's mount namespace, and hasOwnRoot that its root is the same directory.
	isOwn, hasOwnRoot bool
	// prefix is what /proc puts before the paths of a process that has called chroot.
	prefix string
	mounts []*mountinfo.Info
}

// views has the views that a scan has met, and what it knows of mounts that may not answer.
type views struct {
	own *view

	mu      sync.Mutex // guards the maps, and nothing is called under it
	byKey   map[viewKey]func() *view
	answers map[uint64]func() bool // by device
}

type viewKey struct {
	namespace, prefix string
	root              proc.Inode
}

func newViews() *views {
	all := &views{byKey: map[viewKey]func() *view{}, answers: map[uint64]func() bool{}}
	all.own = all.of(proc.PIDInProc(os.Getpid()))
	return all
}

func viewKeyOf(thread int) (key viewKey) {
	key.namespace, _ = os.Readlink(fmt.Sprintf("/proc/%d/ns/mnt", thread))
	key.prefix, _ = os.Readlink(fmt.Sprintf("/proc/%d/root", thread))
	key.root, _ = proc.InodeAt(fmt.Sprintf("/proc/%d/root", thread))
	return key
}

// of returns a thread's view. Its mount table is read once for all who share it.
func (all *views) of(thread int) *view {
	key := viewKeyOf(thread)
	all.mu.Lock()
	if all.byKey[key] == nil {
		all.byKey[key] = sync.OnceValue(func() *view {
			own := viewKeyOf(proc.PIDInProc(os.Getpid()))
			v := &view{all: all, isOwn: key.namespace == own.namespace, hasOwnRoot: key.root == own.root, prefix: strings.TrimSuffix(key.prefix, "/")}
			v.mounts, _ = mountinfo.GetMountsFromReader(bytes.NewReader(proc.Read(thread, "mountinfo")), nil)
			return v
		})
	}
	read := all.byKey[key]
	all.mu.Unlock()
	v := *read()
	v.thread = thread
	return &v
}

// inRoot returns a path of /proc as the process itself would write it.
func (v *view) inRoot(name string) string {
	if rest, below := mounts.Below(name, v.prefix); below && v.prefix != "" {
		return rest
	}
	return name
}

// reach returns the path by which this process gets to a name of the view.
func (v *view) reach(name string) string {
	return fmt.Sprintf("/proc/%d/root%s", v.thread, v.inRoot(name))
}

// mountOf returns the mount that has a descriptor's file, or one of the same filesystem, or nil.
func (v *view) mountOf(d *descriptor) *mountinfo.Info {
	known := slices.Concat(v.mounts, v.all.own.mounts)
	at := slices.IndexFunc(known, func(m *mountinfo.Info) bool { return m.ID == d.mountID })
	if at < 0 {
		at = slices.IndexFunc(known, func(m *mountinfo.Info) bool { return mounts.DevOf(m) == d.inode.Dev })
	}
	if at < 0 {
		return nil
	}
	return known[at]
}

// inFilesystem returns the path of a name from the root of the filesystem that a mount of the view shows.
func (v *view) inFilesystem(name string, mount *mountinfo.Info) (inside string, found bool) {
	if mount == nil {
		return "", false
	}
	rest, below := mounts.Below(v.inRoot(name), mount.Mountpoint)
	return path.Join(strings.TrimSuffix(mount.Root, "//deleted"), rest), below
}

// shownPath returns a path by which the user who runs the scan can reach a name on a mount of the view.
func (v *view) shownPath(name string, mount *mountinfo.Info) string {
	if v.isOwn {
		return name
	}
	inside, found := v.inFilesystem(name, mount)
	if !found {
		if v.hasOwnRoot {
			return name
		}
		return v.reach(name)
	}
	shown := ""
	for _, own := range v.all.own.mounts {
		rest, below := mounts.Below(inside, own.Root)
		candidate := path.Join(own.Mountpoint, rest)
		isVisible := below && mounts.DevOf(own) == mounts.DevOf(mount) && v.all.own.shows(candidate, own)
		if isVisible && (shown == "" || candidate == name) {
			shown = candidate
		}
	}
	if shown == "" && mount.FSType == mounts.Type && v.hasOwnRoot {
		return path.Join(mount.Source, inside) // that of a protected command
	}
	return cmp.Or(shown, v.reach(name))
}

// shows reports whether no later mount hides a name of a mount. One of rlfs over its own source hides nothing.
func (v *view) shows(name string, mount *mountinfo.Info) bool {
	return !slices.ContainsFunc(v.mounts, func(other *mountinfo.Info) bool {
		_, isOver := mounts.Below(name, other.Mountpoint)
		return isOver && other.Parent == mount.ID && other != mount && (other.FSType != mounts.Type || other.Source != other.Mountpoint)
	})
}

// isFUSE reports whether a daemon answers for a filesystem. The kernel lists no lock that it has sent there.
func isFUSE(mount *mountinfo.Info) bool {
	return strings.HasPrefix(mount.FSType, "fuse") || mount.FSType == "virtiofs"
}

func mayStall(mount *mountinfo.Info) bool {
	return isFUSE(mount) || slices.Contains([]string{"nfs", "nfs4", "cifs", "smb3", "ceph", "9p", "lustre", "afs"}, mount.FSType)
}

// probeTime is how long a mount has for its answer.
const probeTime = 400 * time.Millisecond

// canLookUp reports whether each mount on the way to a name answers.
func (v *view) canLookUp(name string) bool {
	for _, mount := range v.mounts {
		if _, isOnWay := mounts.Below(v.inRoot(name), mount.Mountpoint); isOnWay && mayStall(mount) && !v.answers(mount) {
			return false
		}
	}
	return true
}

// answers asks a mount once in a scan.
func (v *view) answers(mount *mountinfo.Info) bool {
	all, dev := v.all, mounts.DevOf(mount)
	all.mu.Lock()
	if all.answers[dev] == nil {
		probed := mounts.Mount{Dir: v.reach(v.prefix + mount.Mountpoint)}
		all.answers[dev] = sync.OnceValue(func() bool { return probed.ProbeWithin(probeTime).State == mounts.Responsive })
	}
	answer := all.answers[dev]
	all.mu.Unlock()
	return answer()
}

// errCannotTell says that a name could not be looked up.
var errCannotTell = errors.New("its filesystem does not answer")

// lookUp returns the file that has a name now. Its error is unix.ENOENT if there is none.
func (v *view) lookUp(name string) (proc.Inode, error) {
	if !v.canLookUp(name) {
		return proc.Inode{}, errCannotTell
	}
	var st unix.Stat_t
	err := unix.Lstat(v.reach(name), &st)
	return proc.Inode{Dev: uint64(st.Dev), Ino: st.Ino}, err
}

func (v *view) exists(name string) bool {
	_, err := v.lookUp(name)
	return err == nil
}
