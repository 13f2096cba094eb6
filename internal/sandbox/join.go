package sandbox

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/mounts/usage"
	"github.com/rlfs/rlfs/internal/sys/abstract"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/othershm"
)

// joinTime bounds the wait for another command's daemon.
const joinTime = 30 * time.Second

// A Mount is a copy of a directory's shared mount, which is not yet attached anywhere.
type Mount struct {
	Dir string
	// Shared is the mount, with the user and the device that lead to its keeper.
	Shared mounts.Mount
	// Started says that this process has started the daemon, which therefore has this process's options.
	Started bool
	// InOtherUnit says that this process is a systemd service, and the daemon part of another one.
	InOtherUnit bool

	tree, sentinel int
	users          int    // the daemon's user namespace, or -1
	limits         uint64 // the attributes of this process's own view of the directory
}

// errNoOffer says that a daemon has ended, or been upgraded, before it answered.
var errNoOffer = errors.New("its daemon does not answer: see 'rlfs status'")

// Join returns a copy of this user's mount of a directory, whose path has no symbolic links. If there
// is none, it starts a daemon with those flags of 'rlfs mount'.
func Join(dir string, flags []string) (*Mount, error) {
	var st unix.Stat_t
	var statfs unix.Statfs_t
	if err := cmp.Or(unix.Stat(dir, &st), unix.Statfs(dir, &statfs)); err != nil {
		return nil, err
	}
	if err := checkDirectoryLocks(dir); err != nil {
		return nil, err
	}
	// Of several commands that start at once, the one that gets this name starts the daemon.
	name := fmt.Sprintf("@rlfs-sandbox/%d/%d/%d", os.Geteuid(), st.Dev, st.Ino)
	const limits = unix.MOUNT_ATTR_RDONLY | unix.MOUNT_ATTR_NOSUID | unix.MOUNT_ATTR_NODEV | unix.MOUNT_ATTR_NOEXEC
	m := &Mount{Dir: dir, limits: uint64(statfs.Flags) & limits}

	deadline := time.Now().Add(joinTime)
	for {
		err := m.tryJoin(name, flags, deadline)
		if err != errNoOffer || m.Started || time.Now().After(deadline) {
			return m, err
		}
		time.Sleep(time.Millisecond)
	}
}

// checkDirectoryLocks fails if an unprotected program has a lock that the mount would grant again.
func checkDirectoryLocks(dir string) error {
	// Searching every process takes long, and is needless while the machine has no lock but markers.
	all, err := proc.AllLocks()
	if err == nil && othershm.OnlyMarkers(all) {
		return nil
	}
	locks := slices.DeleteFunc(usage.TreeAt(dir).KernelOnlyLocks(), func(l usage.Lock) bool { return keeper.IsHelper(l.PID) })
	if len(locks) > 0 {
		return fmt.Errorf("%s: the command would not see a lock on a directory, so protect that program too, or wait until it has ended", usage.List(locks, 5))
	}
	return nil
}

func (m *Mount) tryJoin(name string, flags []string, deadline time.Time) error {
	listener, err := listen(name)
	if err != nil && err != unix.EADDRINUSE {
		return fmt.Errorf("make a socket: %w", err)
	}
	// The starter connects first, so that its daemon finds a client and does not stop at once.
	conn, peer := abstract.Dial(name)
	defer conn.Close()
	if listener != nil {
		m.Started = true
		if err := start(m.Dir, flags, listener); err != nil {
			return err
		}
	}
	if conn == nil {
		return errNoOffer
	}
	if !abstract.IsOwnUser(peer) {
		return fmt.Errorf("process %d of user %d has taken the socket %s: have it ended", peer.Pid, peer.Uid, name)
	}
	_ = conn.SetDeadline(deadline)
	return m.receive(conn)
}

func listen(name string) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	// The file is made while the socket blocks, or handing it on would make it block again.
	listener := os.NewFile(uintptr(fd), name)
	err = unix.Bind(fd, &unix.SockaddrUnix{Name: name})
	if err == nil {
		err = errors.Join(unix.Listen(fd, unix.SOMAXCONN), unix.SetNonblock(fd, true))
	}
	if err != nil {
		_ = listener.Close()
		return nil, err
	}
	return listener, nil
}

// serviceVars are the command's. A daemon that had them would speak to systemd in its name.
var serviceVars = []string{"NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC", "LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"}

// start runs 'rlfs mount' in new namespaces, and waits for it to end. It closes the listener.
func start(dir string, flags []string, listener *os.File) error {
	defer listener.Close()
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC)
	if err != nil {
		return fmt.Errorf("make an inotify instance: %w: raise the sysctl fs.inotify.max_user_instances", err)
	}
	inotify := os.NewFile(uintptr(fd), "inotify")
	defer inotify.Close()
	if err := unix.SetNonblock(fd, true); err != nil {
		return err
	}

	cmd := exec.Command("/proc/self/exe", slices.Concat([]string{"mount", "-o", mounts.PrivateOption}, flags, []string{dir})...)
	cmd.Args[0] = os.Args[0] // the name that an upgrade goes by
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(variable, "=")
		return slices.Contains(serviceVars, name)
	})
	cmd.Env = append(cmd.Env, dirVar+"="+dir)
	cmd.ExtraFiles = []*os.File{nil, listener, inotify}
	var said bytes.Buffer
	cmd.Stderr = &said
	inNewNamespaces(cmd)
	if err := cmd.Start(); err != nil {
		return cmp.Or(CheckNamespaces(), explain(err))
	}
	err = cmd.Wait()
	if err == nil {
		_, _ = os.Stderr.Write(said.Bytes()) // its warnings
		return nil
	}
	if said.Len() == 0 {
		return fmt.Errorf("start its daemon: %w", err)
	}
	// The caller names the program and the directory itself.
	cause := strings.TrimPrefix(strings.TrimSpace(said.String()), "rlfs: ")
	return errors.New(strings.TrimPrefix(cause, "mount "+dir+": "))
}

// receive takes a broker's offer.
func (m *Mount) receive(conn *os.File) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	message := make([]byte, 64<<10)
	control := make([]byte, unix.CmsgSpace(3*4))
	var size, controlSize int
	waitErr := raw.Read(func(fd uintptr) (done bool) {
		size, controlSize, _, _, err = unix.Recvmsg(int(fd), message, control, unix.MSG_CMSG_CLOEXEC)
		return err != unix.EAGAIN
	})
	var o offer
	if waitErr != nil || err != nil || json.Unmarshal(message[:size], &o) != nil {
		return errNoOffer
	}
	var fds []int
	if messages, _ := unix.ParseSocketControlMessage(control[:controlSize]); len(messages) == 1 {
		fds, _ = unix.ParseUnixRights(&messages[0])
	}

	switch {
	case o.Error != "":
		return errors.New(o.Error)
	case len(fds) < 2:
		return errors.New("its mount was not handed over: this process may be short of descriptors")
	case needsUserNamespace() && o.GID != os.Getegid():
		return fmt.Errorf("it is shared with a command whose group is %d, and serves no other: run with that group, or wait until that command has ended", o.GID)
	case !m.Started && o.Inner != innerMounts(m.Dir):
		return errors.New("it is shared with a command that has other filesystems mounted inside it: give both the same, or wait until that command has ended")
	}
	m.tree = fds[0]
	m.sentinel = fds[1]
	m.users = append(fds, -1)[2]
	isService := os.Getenv("SYSTEMD_EXEC_PID") == strconv.Itoa(os.Getpid())
	m.InOtherUnit = isService && o.Cgroup != ownCgroup() && strings.Contains(o.Cgroup, ".service\n")

	var st unix.Statx_t
	err = unix.Statx(m.tree, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &st)
	m.Shared = mounts.Mount{Source: m.Dir, Dir: m.Dir, Dev: unix.Mkdev(st.Dev_major, st.Dev_minor), UID: os.Geteuid()}
	return err
}

// Close gives up a copy that is not to be attached.
func (m *Mount) Close() { closeAll([]int{m.tree, m.sentinel, m.users}) }
