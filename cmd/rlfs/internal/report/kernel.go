package report

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/proc"
	"github.com/rlfs/rlfs/shm"
)

// A kernelLock is a line of /proc/locks that is held.
type kernelLock struct {
	shm.Lock
	file proc.Inode
	ofd  bool // it has no pid there
}

// parseKernelLock reads a line such as "1: POSIX  ADVISORY  WRITE 42 fe:00:1234 0 EOF".
func parseKernelLock(line string) (l kernelLock, ok bool) {
	words := strings.Fields(line)
	if len(words) != 8 || !slices.Contains([]string{"POSIX", "OFDLCK", "FLOCK"}, words[1]) {
		return l, false
	}
	var major, minor uint32
	if _, err := fmt.Sscanf(words[5], "%x:%x:%d", &major, &minor, &l.file.Ino); err != nil {
		return l, false
	}
	l.file.Dev, l.ofd, l.Flock, l.Type = unix.Mkdev(major, minor), words[1] == "OFDLCK", words[1] == "FLOCK", shm.Read
	if words[3] == "WRITE" {
		l.Type = shm.Write
	}
	pid, _ := strconv.Atoi(words[4])
	l.PID, l.End = max(pid, 0), shm.Infinity
	l.Start, _ = strconv.ParseInt(words[6], 10, 64)
	if end, err := strconv.ParseInt(words[7], 10, 64); err == nil {
		l.End = end
	}
	return l, true
}

func readKernelLocks() map[proc.Inode][]kernelLock {
	all := map[proc.Inode][]kernelLock{}
	data, _ := os.ReadFile("/proc/locks")
	for line := range strings.Lines(string(data)) {
		if l, ok := parseKernelLock(line); ok {
			all[l.file] = append(all[l.file], l)
		}
	}
	return all
}

// mirrors reports whether a kernel lock is no more than the union of some locks of the table, which are sorted by start.
func (k *kernelLock) mirrors(table []shm.Lock) bool {
	next := k.Start
	for i := range table {
		if l := &table[i]; !l.Waiting && l.Flock == k.Flock && l.Type == k.Type && l.Start <= next && l.End >= next {
			if l.End >= k.End {
				return true
			}
			next = l.End + 1
		}
	}
	return false
}

// withOutsiders adds to a table's locks those that programs hold in the kernel, and makes each waiter wait for them.
func (s *Survey) withOutsiders(file proc.Inode, locks []shm.Lock) []shm.Lock {
	table := locks[:len(locks):len(locks)]
	for i, k := range s.kernel[file] {
		if k.ofd && k.mirrors(table) {
			continue
		} else if k.ofd {
			k.PID = s.holderOf(&k)
		}
		if (k.ofd || k.Flock) && s.serves(k.PID) {
			continue
		}
		k.Owner, k.Command, k.Since = -1-i, proc.Command(k.PID), proc.BootClock()
		if uid, err := strconv.Atoi(strings.Fields(proc.Field(proc.Read(k.PID, "status"), "Uid") + " 0")[0]); err == nil {
			k.UID = uint32(uid)
		}
		for w := range table {
			if l := &locks[w]; l.Waiting && l.Flock == k.Flock && l.Start <= k.End && k.Start <= l.End && (l.Type == shm.Write || k.Type == shm.Write) {
				l.Blockers = append(l.Blockers, len(locks))
			}
		}
		locks = append(locks, k.Lock)
	}
	return locks
}

// outside reports whether a lock is the kernel's alone.
func outside(l *shm.Lock) bool { return l.Owner < 0 }

// serves reports whether a process is the daemon of a mount, whose kernel locks are all mirrors.
func (s *Survey) serves(pid int) bool {
	device, _ := proc.InodeAt("/dev/fuse")
	_, has := s.filesOf(pid)[device]
	return has && strings.HasPrefix(proc.Command(pid), "rlfs")
}

// holderOf returns a process whose description has an OFD lock, or 0.
func (s *Survey) holderOf(k *kernelLock) int {
	for _, p := range s.openers(k.file) {
		for _, fd := range proc.Numbers(fmt.Sprintf("/proc/%d/fdinfo", p.PID)) {
			for line := range strings.Lines(string(proc.Read(p.PID, fmt.Sprint("fdinfo/", fd)))) {
				if l, ok := parseKernelLock(strings.TrimPrefix(line, "lock:")); ok && l.ofd && l.file == k.file && l.Range == k.Range {
					return p.PID
				}
			}
		}
	}
	return 0
}
