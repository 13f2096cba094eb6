// Package abstract finds and reaches Unix sockets in the abstract namespace.
//
// Such a socket leaves no file behind, and can be reached from any mount namespace of its network
// namespace. Anyone can take any name, though. So rlfs ends each name with a random part, and both
// sides judge the other by its credentials. The package has no state.
package abstract

import (
	"cmp"
	"os"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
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

// PeerOf returns the credentials with which a client has connected.
func PeerOf(conn syscall.Conn) (peer *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, cmp.Or(controlErr, err)
}
