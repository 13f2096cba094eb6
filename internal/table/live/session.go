// Package live tells whether a process, a session or a mount is still there. kill(pid, 0) cannot:
// it is wrong about zombies, reused pids and pid namespaces.
//
// A session is a kernel read lock on one byte, held by an open file description. The kernel drops
// it with the description, however its process ends. A process's session in a table is a random
// byte of that table. The recipient of a handover has no table open yet, so its session is a byte
// of the /dev/shm directory.
//
// Invariant: in any doubt, the answer is "alive". The package's mutexes each guard one variable,
// and none is taken under another.
package live

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Dir holds the POSIX shared memory objects.
const Dir = "/dev/shm"

// The first session of each class. A class has ClassSize of them.
const (
	Users      = 1
	Inspectors = 1 << 61 // they look at a table, and do not keep it in being
	Handovers  = 1 << 62
	ClassSize  = 1<<61 - 1
)

// NewSession draws a session of a class.
func NewSession(class uint64) uint64 { return class + rand.Uint64N(ClassSize) }

// Set takes or, with unix.F_UNLCK, drops a lock of a description.
func Set(fd int, kind int16, start, length uint64) error {
	return unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: int64(start), Len: int64(length)})
}

// Probe returns a lock that another description has in a range, or a length of 0 if there is none.
func Probe(fd int, start, length uint64) (foundStart, foundLength uint64) {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: int64(start), Len: int64(length)}
	err := unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &lock)
	// In doubt, and for a lock without an end, the whole range counts as held.
	if err != nil || lock.Len == 0 {
		return start, length
	}
	if lock.Type == unix.F_UNLCK {
		return 0, 0
	}
	return uint64(lock.Start), uint64(lock.Len)
}

// Held reports whether another description has a lock in a range.
func Held(fd int, start, length uint64) bool {
	_, found := Probe(fd, start, length)
	return found != 0
}

// OpenDir opens Dir.
func OpenDir() (int, error) {
	fd, err := unix.Open(Dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("open %s: %w", Dir, err)
	}
	return fd, nil
}

var probe = struct {
	sync.Mutex
	fd int
}{fd: -1}

// DirProbe returns a descriptor of Dir that holds no locks, and so sees this process's too.
func DirProbe() (fd int, err error) {
	probe.Lock()
	defer probe.Unlock()
	if probe.fd < 0 {
		probe.fd, err = OpenDir()
	}
	return probe.fd, err
}

// IsDirProbe reports whether DirProbe has returned that descriptor.
func IsDirProbe(fd int) bool {
	probe.Lock()
	defer probe.Unlock()
	return fd >= 0 && fd == probe.fd
}

// NewHandover starts the session of a handover, which lasts until every copy of fd is closed.
func NewHandover() (session uint64, fd int, err error) {
	if fd, err = OpenDir(); err != nil {
		return 0, -1, err
	}
	session = NewSession(Handovers)
	if err := Set(fd, unix.F_RDLCK, session-Handovers, 1); err != nil {
		_ = unix.Close(fd)
		return 0, -1, fmt.Errorf("register in %s: %w", Dir, err)
	}
	return session, fd, nil
}

// HandoverAlive reports whether a handover's session still lasts.
func HandoverAlive(session uint64) bool {
	fd, err := DirProbe()
	return session-Handovers < ClassSize && (err != nil || Held(fd, session-Handovers, 1))
}

// HolderOfHandover returns a process that has the descriptor of a handover's session, or 0 if none
// can be seen.
func HolderOfHandover(session uint64) int {
	dir, _ := proc.InodeAt(Dir)
	lock := fmt.Appendf(nil, " %d %d\n", session-Handovers, session-Handovers)
	for _, pid := range proc.Numbers("/proc") {
		for _, fd := range proc.Descriptors(pid, dir) {
			if bytes.Contains(proc.Read(pid, fmt.Sprint("fdinfo/", fd)), lock) && proc.IsOwnNamespace() {
				return pid
			}
		}
	}
	return 0
}
