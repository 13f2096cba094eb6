// Package abstract makes, finds and reaches Unix sockets in the abstract namespace.
//
// Such a socket leaves no file behind, and can be reached from any mount namespace of its network
// namespace. Anyone can take any name, though. So rlfs ends each name with a random part, and both
// sides judge the other by its credentials. The package has no state.
package abstract

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/creds"
)

// Names returns the names that begin with a prefix, whose first character is @. While other sockets
// come and go, the list can miss one.
func Names(prefix string) (names []string) {
	all, _ := os.ReadFile("/proc/net/unix") // without it, there is nothing to find
	for name := range strings.FieldsSeq(string(all)) {
		if strings.HasPrefix(name, prefix) && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// Dial connects without waiting. It returns the credentials with which the other side began to listen,
// or nil and nil.
func Dial(name string) (*os.File, *unix.Ucred) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, nil
	}
	var peer *unix.Ucred
	err = unix.Connect(fd, &unix.SockaddrUnix{Name: name})
	if err == nil {
		peer, err = unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, nil
	}
	return os.NewFile(uintptr(fd), name), peer
}

// DialAsOwner is Dial, but root connects as the user who listens. To a daemon in a user namespace,
// root looks like every other user who is not its own.
func DialAsOwner(name string) (*os.File, *unix.Ucred) {
	conn, peer := Dial(name)
	if conn == nil || os.Geteuid() != 0 || peer.Uid == 0 {
		return conn, peer
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if setThreadEUID(peer.Uid) != 0 {
		return conn, peer
	}
	_ = conn.Close()
	conn, peer = Dial(name)
	if errno := setThreadEUID(0); errno != 0 {
		panic(errno) // the thread must not go on as that user
	}
	return conn, peer
}

func setThreadEUID(uid uint32) unix.Errno {
	const unchanged = ^uintptr(0)
	_, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, unchanged, uintptr(uid), unchanged)
	return errno
}

// IsOwnUser reports whether a peer is of this process's user.
func IsOwnUser(peer *unix.Ucred) bool {
	// In a user namespace, all other users have this id. Only the right to signal tells them apart then.
	const nobody = 65534
	if int(peer.Uid) != os.Geteuid() {
		return false
	}
	return peer.Uid != nobody || creds.HasAllIDs() || peer.Pid != 0 && unix.Kill(int(peer.Pid), 0) != unix.EPERM
}

// Serve listens on a name that begins with a prefix, until the result is closed. It calls handle for
// one client after another, and that has to close the connection.
func Serve(prefix string, handle func(*net.UnixConn, *unix.Ucred)) (io.Closer, error) {
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: prefix + rand.Text()})
	if err != nil {
		return nil, err
	}
	go func() {
		for {
			client, err := listener.AcceptUnix()
			if errors.Is(err, net.ErrClosed) {
				return
			}
			if err != nil {
				time.Sleep(100 * time.Millisecond) // descriptors are short
			} else if peer, err := peerOf(client); err == nil {
				handle(client, peer)
			} else {
				_ = client.Close()
			}
		}
	}()
	return listener, nil
}

// peerOf returns the credentials with which a client has connected.
func peerOf(conn syscall.Conn) (peer *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, cmp.Or(controlErr, err)
}
