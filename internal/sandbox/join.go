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

	tree, sentinel int
	users          int // the daemon's user namespace, or -1
	own            surroundings
	inner          string // the result of innerMounts in this process's namespace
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
	if err := checkDirectoryLocks(usage.TreeAt(dir), "protect that program too"); err != nil {
		return nil, err
	}
	m := &Mount{Dir: dir, own: ownSurroundings(int64(statfs.Flags)), inner: innerMounts(dir)}
	name := fmt.Sprintf("@rlfs-sandbox/%d/%d/%d", os.Geteuid(), st.Dev, st.Ino)
	deadline := time.Now().Add(joinTime)
	for {
		err := m.joinAny(name, flags, deadline)
		if err != errNoOffer || m.Started || time.Now().After(deadline) {
			return m, err
		}
		time.Sleep(time.Millisecond)
	}
}

// An unsuitableError is the answer to a daemon that this command cannot share.
type unsuitableError struct {
	obstacle string
	dev      uint64 // of its mount
}

func (e *unsuitableError) Error() string { return "its daemon differs in its " + e.obstacle }

// joinAny joins the first suitable daemon, or starts one. The directory's first daemon has the plain
// name, and each further one a hash of its surroundings after that.
func (m *Mount) joinAny(name string, flags []string, deadline time.Time) error {
	others := map[string]*unsuitableError{}
	ownName := name + "/" + m.own.hash(m.inner)
	// The list can miss a socket while others come and go, so the likely names are tried in any case.
	for _, running := range slices.Compact(slices.Sorted(slices.Values(append(abstract.Names(name), name, ownName)))) {
		if running != name && !strings.HasPrefix(running, name+"/") {
			continue // it is that of a longer inode number
		}
		err := m.tryJoin(running, nil, deadline)
		if other, is := errors.AsType[*unsuitableError](err); is {
			others[running] = other
		} else if err != errNoOffer {
			return err
		}
	}
	// Of several commands that start at once, the one that gets a name starts its daemon.
	if others[name] == nil {
		err := m.tryJoin(name, m.starter(flags, others), deadline)
		other, is := errors.AsType[*unsuitableError](err)
		if !is {
			return err
		}
		others[name] = other
	}
	return m.tryJoin(ownName, m.starter(flags, others), deadline)
}

// starter returns the function that starts a daemon beside some others. That closes the listener.
func (m *Mount) starter(flags []string, others map[string]*unsuitableError) func(listener *os.File) error {
	return func(listener *os.File) error {
		defer listener.Close()
		obstacle := ""
		for _, other := range others {
			obstacle = other.obstacle
			if err := checkDirectoryLocks(usage.TreeOfDevice(other.dev), "run both with the same "+obstacle); err != nil {
				return err
			}
		}
		own, _ := json.Marshal(m.own) // none of its types can fail
		return start(m.Dir, flags, listener, surroundingsVar+"="+string(own), besideVar+"="+obstacle)
	}
}

// checkDirectoryLocks fails if a program has a lock in a tree that the command's mount would grant again.
func checkDirectoryLocks(tree usage.Tree, cure string) error {
	// Searching every process takes long, and is needless while the machine has no lock but markers.
	list, err := proc.ListLocks()
	if err == nil && othershm.OnlyMarkers(proc.ParseLocks(list)) {
		return nil
	}
	locks := slices.DeleteFunc(tree.KernelOnlyLocks(), func(l usage.Lock) bool { return keeper.IsHelper(l.PID) })
	if len(locks) > 0 {
		return fmt.Errorf("%s: the command would not see a lock on a directory, so %s, or wait until it has ended", usage.List(locks, 5), cure)
	}
	return nil
}

// tryJoin takes an offer from the daemon of a name. If there is none, it calls start, unless that is nil.
func (m *Mount) tryJoin(name string, start func(listener *os.File) error, deadline time.Time) error {
	var listener *os.File
	if start != nil {
		var err error
		listener, err = listen(name)
		if err != nil && err != unix.EADDRINUSE {
			return fmt.Errorf("make a socket: %w", err)
		}
	}
	// The starter connects first, so that its daemon finds a client and does not stop at once.
	conn, peer := abstract.Dial(name)
	defer conn.Close()
	if listener != nil {
		m.Started = true
		if err := start(listener); err != nil {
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

// start runs 'rlfs mount' in new namespaces, with some more variables, and waits for it to end.
func start(dir string, flags []string, listener *os.File, variables ...string) error {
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
	cmd.Env = append(append(cmd.Env, variables...), dirVar+"="+dir)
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
		return cmp.Or(CheckNamespaces(), fmt.Errorf("start its daemon: %w", err))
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
	}
	m.tree = fds[0]
	m.sentinel = fds[1]
	m.users = append(fds, -1)[2]
	var st unix.Statx_t
	err = unix.Statx(m.tree, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &st)
	m.Shared = mounts.Mount{Source: m.Dir, Dir: m.Dir, Dev: unix.Mkdev(st.Dev_major, st.Dev_minor), UID: os.Geteuid()}
	if obstacle := m.own.obstacleTo(&o, m.inner); obstacle != "" && !m.Started {
		m.Close()
		return &unsuitableError{obstacle, m.Shared.Dev}
	}
	return err
}

// Close gives up a copy that is not to be attached.
func (m *Mount) Close() { closeAll([]int{m.tree, m.sentinel, m.users}) }
