package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/moby/sys/mountinfo"

	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/othershm"
	"github.com/rlfs/rlfs/shm"
)

// A kernelLock is a line of /proc/locks that is held.
type kernelLock struct {
	shm.Lock
	file proc.Inode
	ofd  bool // it has no pid there
}

// parseKernelLock reads a line of /proc/locks or of fdinfo. It leaves out the markers of package
// othershm, which keep nobody from a lock.
func parseKernelLock(line string) (l kernelLock, ok bool) {
	found, ok := proc.ParseLock(line)
	l = kernelLock{file: found.File, ofd: found.OFD}
	l.Start = found.Start
	l.End = found.End
	l.PID = found.PID
	l.Flock = found.Flock
	l.Type = shm.Read
	if found.Write {
		l.Type = shm.Write
	}
	return l, ok && !othershm.IsMarker(found)
}

// readKernelLocks files each kernel lock under its file's inode, as stat gives that.
func (s *Survey) readKernelLocks() {
	// On these, /proc/locks has the filesystem's device, and stat another: that of a subvolume or a layer.
	var indirect []uint64
	mounts, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("btrfs", "bcachefs", "overlay"))
	for _, m := range mounts {
		indirect = append(indirect, unix.Mkdev(uint32(m.Major), uint32(m.Minor)))
	}

	s.kernel = map[proc.Inode][]kernelLock{}
	seen := map[lockKey]bool{}
	list, _ := proc.ListLocks()
	for line := range strings.Lines(string(list)) {
		l, ok := parseKernelLock(line)
		// The file is read a page at a time, so a line can come twice while other locks change.
		if !ok || l.PID != 0 && seen[l.key()] {
			continue
		}
		seen[l.key()] = true
		file := l.file
		if slices.Contains(indirect, file.Dev) {
			file = cmp.Or(s.descriptorOf(&l).file, file)
		}
		s.kernel[file] = append(s.kernel[file], l)
	}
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
		}
		if k.ofd || k.Flock && s.filesOf(k.PID)[file] == "" {
			// The taker of a flock may have gone, as flock(1) does, and left it to another process.
			k.PID = cmp.Or(s.descriptorOf(&k).pid, k.PID)
		}
		// If its table is in another /dev/shm, a daemon's lock is all that shows of the mount's.
		if (k.ofd || k.Flock) && len(table) > 0 && s.serves(k.PID) {
			continue
		}
		k.Owner = -1 - i
		k.Command = proc.Command(k.PID)
		k.Since = proc.BootClock()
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
	return keeper.IsHelper(pid) || has && strings.HasPrefix(proc.Command(pid), "rlfs")
}

// A lockedDescriptor is one through which a kernel lock is held.
type lockedDescriptor struct {
	pid  int
	file proc.Inode
}

// descriptorOf returns the first that can be seen for a lock, or zero.
func (s *Survey) descriptorOf(k *kernelLock) lockedDescriptor {
	if s.descriptors == nil {
		s.descriptors = readLockedDescriptors()
	}
	return s.descriptors[k.key()]
}

// A lockKey is what /proc/locks and fdinfo both say of a lock.
type lockKey struct {
	file       proc.Inode
	at         shm.Range
	typ        shm.Type
	pid        int
	ofd, flock bool
}

func (k *kernelLock) key() lockKey { return lockKey{k.file, k.Range, k.Type, k.PID, k.ofd, k.Flock} }

func readLockedDescriptors() map[lockKey]lockedDescriptor {
	found := map[lockKey]lockedDescriptor{}
	for _, pid := range proc.Numbers("/proc") {
		for _, fd := range proc.Numbers(fmt.Sprintf("/proc/%d/fdinfo", pid)) {
			for line := range strings.Lines(string(proc.Read(pid, fmt.Sprint("fdinfo/", fd)))) {
				l, ok := parseKernelLock(line)
				if _, known := found[l.key()]; ok && !known {
					file, _ := proc.InodeAt(fmt.Sprintf("/proc/%d/fd/%d", pid, fd))
					found[l.key()] = lockedDescriptor{pid, file}
				}
			}
		}
	}
	return found
}
