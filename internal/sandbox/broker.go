package sandbox

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/abstract"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/shortage"
)

// A sandbox's daemon has the first variable, with the directory. These and the descriptors pass from one
// release to the next at an upgrade, and so never change.
const (
	dirVar          = "RLFS_SANDBOX"
	surroundingsVar = "RLFS_SANDBOX_SURROUNDINGS" // those of the command that started it, as JSON
	besideVar       = "RLFS_SANDBOX_BESIDE"       // why that command could not share an earlier daemon, if there was one
	listenerFD      = 4
	inotifyFD       = 5 // it has one watch for each sentinel
)

// An offer is what a broker sends each client. The copy of the mount, the sentinel and the daemon's user
// namespace come with it as descriptors. Programs of other releases read it, so fields may only be added.
type offer struct {
	Error  string `json:"Error"`
	GID    int    `json:"GID"`
	Cgroup string `json:"Cgroup"`
	// Inner is the hash that innerMounts gives in the daemon's namespace.
	Inner string `json:"Inner"`
	// Surroundings is nil for a daemon that release 0.5.0 or earlier has started.
	Surroundings *surroundings `json:"Surroundings"`
	// SeesClient says that the client is in the daemon's pid namespace, or in one that ends with it.
	SeesClient bool `json:"SeesClient"`
}

// IsDaemon reports whether this process is, or is about to start, the keeper of a sandbox.
func IsDaemon() bool { return os.Getenv(dirVar) != "" }

// Prepare readies the namespace of such a process, before it starts the keeper. It returns the files
// that the keeper has to inherit, from descriptor 4 on.
func Prepare() ([]*os.File, error) {
	if err := stopPropagation(); err != nil {
		return nil, explain(err)
	}
	raiseSoftLimits()
	return []*os.File{os.NewFile(listenerFD, "listener"), os.NewFile(inotifyFD, "inotify")}, nil
}

// A Broker serves commands beside a keeper.
type Broker struct {
	// Log returns the keeper's.
	Log func() *slog.Logger

	isStopping atomic.Bool // the last command has gone
	lossLogged sync.Once
}

// checkPathMillis is how often the broker looks whether the directory's path still leads to the mount.
const checkPathMillis = 1000

// Run follows the start of a keeper whose mount works, or its upgrade. After the last command has gone,
// it stops the keeper.
func (b *Broker) Run() {
	if obstacle := os.Getenv(besideVar); obstacle != "" {
		b.Log().Warn("this command has a mount of its own, beside another protected command's: locks on directories do not meet "+
			"between the two, and without passthrough a WAL or LMDB database serves one of them at a time",
			"dir", os.Getenv(dirVar), "differs_in", obstacle)
	}
	mount, _ := proc.InodeAt(mountPoint())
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
		if now, _ := proc.InodeAt(os.Getenv(dirVar)); now.Dev != mount.Dev {
			b.logLoss()
		}
		if !hasSentinels() {
			break
		}
		_, _ = unix.Poll(fds, checkPathMillis) // an interruption costs one more round
	}
	b.isStopping.Store(true)
	// A client that comes now gets no offer, and starts another daemon.
	_ = unix.Dup3(inotifyFD, listenerFD, 0)
	_ = unix.Kill(os.Getpid(), unix.SIGUSR1)
}

// Unmounted follows the end of the mount, which only the broker should bring about.
func (b *Broker) Unmounted() {
	if !b.isStopping.Load() {
		b.logLoss()
	}
}

// logLoss is for a directory that a program outside has removed or renamed. The kernel then detaches
// the mount in every namespace (detach_mounts in fs/namespace.c), or moves it with the directory.
func (b *Broker) logLoss() {
	b.lossLogged.Do(func() {
		b.Log().Error("the directory has been removed or renamed from outside: a new one of this name is not protected",
			"dir", os.Getenv(dirVar), "cure", "restart the protected commands, and protect a directory that stays, such as its parent")
	})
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
			sendOffer(client, peer, mountPoint())
		}
		_ = unix.Close(client)
	}
}

func sendOffer(client int, peer *unix.Ucred, dir string) {
	o := offer{GID: os.Getegid(), Cgroup: ownCgroup(), Inner: innerMounts(dir), SeesClient: peer.Pid != 0}
	_ = json.Unmarshal([]byte(os.Getenv(surroundingsVar)), &o.Surroundings) // an older daemon has none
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
