// Package holders finds a process that has a mount's lock, when its taker has closed the file or
// died and another still has the description. Programs pass the pid of F_GETLK to kill, so a
// wrong one is worse than none.
package holders

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// Search is the search for one lock's holder.
type Search struct {
	Lock *table.Lock
	// Ino is the file's inode number on the lock's mount.
	Ino uint64
	// Likely is a process to try first, or 0.
	Likely int
	// Unrelated are processes that are known to have other descriptions of the file.
	Unrelated []int
	// Run runs work that uses the mount, and reports whether it could. If it is nil, any thread will do.
	Run func(work func()) bool
}

// A descriptor is one that some process has of the file.
type descriptor struct{ pid, fd int }

// Find returns the pid, or 0 if it cannot be told.
func (s *Search) Find() int {
	if !proc.IsOwnNamespace() {
		return 0
	}
	// The taker itself may only have closed a copy.
	for _, pid := range []int{s.Likely, s.Lock.PID} {
		if s.HeldBy(pid) {
			return pid
		}
	}
	var all []descriptor
	for _, pid := range proc.Numbers("/proc") {
		all = append(all, s.descriptorsOf(pid)...)
	}
	found, unknown := s.ask(all)
	if found != 0 {
		return found
	}
	return s.byElimination(unknown)
}

// HeldBy reports whether it is certain that a process has the lock's description.
func (s *Search) HeldBy(pid int) bool {
	if !proc.IsOwnNamespace() {
		return false // the pids in /proc are another namespace's
	}
	found, _ := s.ask(s.descriptorsOf(pid))
	return found != 0
}

func (s *Search) descriptorsOf(pid int) (descriptors []descriptor) {
	for _, fd := range proc.Descriptors(pid, proc.Inode{Dev: uint64(s.Lock.Mount), Ino: s.Ino}) {
		descriptors = append(descriptors, descriptor{pid, fd})
	}
	return descriptors
}

// ask has the mount say which description each descriptor has. It returns the first
// process with the lock's, or else the descriptors about which it could not ask.
func (s *Search) ask(descriptors []descriptor) (found int, unknown []descriptor) {
	work := func() {
		for _, d := range descriptors {
			id, err := d.descriptionID()
			if err != nil {
				unknown = append(unknown, d)
			} else if id == s.Lock.DescriptionID {
				found = d.pid
				return
			}
		}
	}
	if s.Run == nil || len(descriptors) == 0 {
		work()
		return found, unknown
	}
	ran := s.Run(work)
	if !ran {
		return 0, descriptors
	}
	return found, unknown
}

// descriptionID needs the right to trace the process, which Yama gives an ordinary user only for its descendants.
func (d descriptor) descriptionID() (uint64, error) {
	process, err := unix.PidfdOpen(d.pid, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(process)
	fd, err := unix.PidfdGetfd(process, d.fd, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	var tableID ioctl.TableID
	err = ioctl.Send(fd, ioctl.GetTableID, &tableID)
	return tableID.DescriptionID, err
}

// byElimination needs less: if all descriptors that are not otherwise accounted for share one description, that is the lock's.
func (s *Search) byElimination(descriptors []descriptor) int {
	descriptors = slices.DeleteFunc(descriptors, func(d descriptor) bool { return slices.Contains(s.Unrelated, d.pid) })
	if len(descriptors) == 0 {
		return 0
	}
	first := descriptors[0]
	for _, other := range descriptors[1:] {
		if !first.sharesWith(other) {
			return 0
		}
	}
	return first.pid
}

func (d descriptor) sharesWith(other descriptor) bool {
	const compareFiles = 0 // KCMP_FILE
	order, _, errno := unix.Syscall6(unix.SYS_KCMP, uintptr(d.pid), uintptr(other.pid), compareFiles, uintptr(d.fd), uintptr(other.fd), 0)
	return errno == 0 && order == 0
}
