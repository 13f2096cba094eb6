package sandbox

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/abstract"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/shortage"
)

// A sandbox's daemon has this variable, with the directory. It and the descriptors pass from one
// release to the next at an upgrade, and so never change.
const (
	dirVar     = "RLFS_SANDBOX"
	listenerFD = 4
	inotifyFD  = 5 // it has one watch for each sentinel
)

// An offer is what a broker sends each client. The copy of the mount, the sentinel and the daemon's user
// namespace come with it as descriptors. Programs of other releases read it, so fields may only be added.
type offer struct {
	Error  string `json:"Error"`
	GID    int    `json:"GID"`
	Cgroup string `json:"Cgroup"`
	// Inner is the hash that innerMounts gives in the daemon's namespace.
	Inner string `json:"Inner"`
}

// IsDaemon reports whether this process is, or is about to start, the keeper of a sandbox.
func IsDaemon() bool { return os.Getenv(dirVar) != "" }

// Prepare readies the namespace of such a process, before it starts the keeper. It returns the files
// that the keeper has to inherit, from descriptor 4 on.
func Prepare() ([]*os.File, error) {
	if err := stopPropagation(); err != nil {
		return nil, explain(err)
	}
	return []*os.File{os.NewFile(listenerFD, "listener"), os.NewFile(inotifyFD, "inotify")}, nil
}

// RunBroker serves commands beside a keeper whose mount works. After the last has gone, it stops the
// keeper. The keeper runs it anew after an upgrade.
func RunBroker() {
	// Filesystems that are mounted inside the source later are to reach the copies. The mount's parent
	// is a slave, so they go no further.
	_ = unix.Mount("", mountPoint(), "", unix.MS_REC|unix.MS_SHARED, "")
	fds := []unix.PollFd{{Fd: listenerFD, Events: unix.POLLIN}, {Fd: inotifyFD, Events: unix.POLLIN}}
	for {
		serveClients()
		// The events only say that the number of watches has changed.
		for events := make([]byte, 4096); ; {
			if n, _ := unix.Read(inotifyFD, events); n <= 0 {
				break
			}
		}
		if !hasSentinels() {
			break
		}
		_, _ = unix.Poll(fds, -1) // an interruption costs one more round
	}
	// A client that comes now gets no offer, and starts another daemon.
	_ = unix.Dup3(inotifyFD, listenerFD, 0)
	_ = unix.Kill(os.Getpid(), unix.SIGUSR1)
}

// mountPoint returns where the daemon's mount is now, since a directory can be renamed under it. If it
// has gone, the result is empty, and no call takes that for a path.
func mountPoint() string {
	all, _ := mounts.List()
	for _, m := range slices.Backward(all) {
		if m.Source == os.Getenv(dirVar) {
			return m.Dir
		}
	}
	return ""
}

// hasSentinels reports whether any is left. In doubt it answers yes.
func hasSentinels() bool {
	watches, err := os.ReadFile(fmt.Sprint("/proc/self/fdinfo/", inotifyFD))
	return err != nil || bytes.Contains(watches, []byte("inotify wd:"))
}

// serveClients answers those that are waiting.
func serveClients() {
	for {
		client, _, err := unix.Accept4(listenerFD, unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK)
		if err != unix.EAGAIN && shortage.Is(err) {
			time.Sleep(10 * time.Millisecond)
			continue
		}
		if err != nil {
			return
		}
		peer, err := unix.GetsockoptUcred(client, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err == nil && abstract.IsOwnUser(peer) {
			sendOffer(client, mountPoint())
		}
		_ = unix.Close(client)
	}
}

func sendOffer(client int, dir string) {
	o := offer{GID: os.Getegid(), Cgroup: ownCgroup(), Inner: innerMounts(dir)}
	fds, err := openForCommand(dir)
	defer closeAll(fds)
	var rights []byte
	if err == nil {
		rights = unix.UnixRights(fds...)
	} else {
		o.Error = err.Error()
	}
	message, _ := json.Marshal(o)
	// If the client has gone, the sentinel ends as its descriptor is closed here.
	_ = unix.Sendmsg(client, message, rights, nil, unix.MSG_NOSIGNAL)
}

// openForCommand returns the descriptors of an offer, or on failure those that it has opened so far.
func openForCommand(dir string) (fds []int, err error) {
	tree, err := unix.OpenTree(unix.AT_FDCWD, dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
	if err != nil {
		return nil, fmt.Errorf("copy the mount: %w", err)
	}
	fds = append(fds, tree)
	sentinel, err := newSentinel()
	if err != nil {
		return fds, fmt.Errorf("make a tmpfs: %w", err)
	}
	fds = append(fds, sentinel)
	// A watch always reports an unmount, but has to ask for something else.
	if _, err := unix.InotifyAddWatch(inotifyFD, proc.FDPath(sentinel), unix.IN_DELETE_SELF); err != nil {
		return fds, fmt.Errorf("add an inotify watch: %w: raise the sysctl fs.inotify.max_user_watches", err)
	}
	users, err := unix.Open("/proc/self/ns/user", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fds, nil // the kernel has no user namespaces, and root needs none
	}
	return append(fds, users), nil
}

// newSentinel returns a detached tmpfs. It is read-only, so that a command which unmounts the copy finds
// nothing to use unprotected.
func newSentinel() (int, error) {
	config, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(config)
	if err := unix.FsconfigCreate(config); err != nil {
		return -1, err
	}
	return unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_RDONLY)
}

func closeAll(fds []int) {
	for _, fd := range fds {
		_ = unix.Close(fd)
	}
}

func ownCgroup() string {
	groups, _ := os.ReadFile("/proc/self/cgroup") // without it, there is nothing to compare
	return string(groups)
}

// innerMounts returns a hash of the filesystems that are mounted inside a directory, other than rlfs.
// Two namespaces that differ in those must not share a mount, or one would see what the other hides.
func innerMounts(dir string) string {
	all, _ := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
	var lines []string
	for _, m := range all {
		if m.Mountpoint != dir && m.FSType != mounts.Type {
			lines = append(lines, fmt.Sprintln(m.Mountpoint[len(dir):], m.Major, m.Minor, m.Root, m.Options[:2]))
		}
	}
	slices.Sort(lines)
	return fmt.Sprintf("%x", sha256.Sum256([]byte(strings.Join(slices.Compact(lines), ""))))
}
