package report

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/mounts/usage"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/shm"
)

// This file is about kernel locks whose holders /proc does not show.

// queryHiddenLocks asks the kernel itself for the range locks on each file that was named.
func (s *Survey) queryHiddenLocks(filter *Filter) {
	if proc.IsInInitialNamespace() {
		return
	}
	for inode, path := range filter.pathOf {
		var st unix.Stat_t
		isOnMount := slices.ContainsFunc(s.mounts, func(m mounts.Mount) bool { return m.Dev == inode.Dev })
		if isOnMount || unix.Stat(path, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFREG || uint64(st.Dev) != inode.Dev {
			continue
		}
		fd, err := unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			continue
		}
		s.kernel[inode] = append(s.kernel[inode], hiddenLocks(fd, inode)...)
		_ = unix.Close(fd)
	}
}

// hiddenLocks returns the classic locks on a file for which the kernel gives no pid.
func hiddenLocks(fd int, file proc.Inode) (hidden []kernelLock) {
	live.SearchLocks(fd, []live.Span{{From: 0, To: shm.Infinity}}, func(found, within live.Span) (done live.Span) {
		// The search tells neither the lock's type nor its pid.
		query := unix.Flock_t{Type: unix.F_WRLCK, Start: int64(found.From), Len: int64(found.To - found.From)}
		if unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &query) != nil || query.Type == unix.F_UNLCK {
			return within
		}
		l := kernelLock{file: file}
		l.Type = shm.Type(query.Type)
		l.Range = shm.Range{Start: query.Start, End: query.Start + query.Len - 1}
		if query.Len == 0 {
			l.End = shm.Infinity
		}
		if query.Pid == 0 { // an OFD lock has -1, and is in /proc/locks
			hidden = append(hidden, l)
		}
		return live.Span{From: uint64(l.Start), To: uint64(l.End) + 1}
	})
	return hidden
}

// explainUnseen adds what a reader needs to know of an empty listing, or of a lock without a holder.
func (s *Survey) explainUnseen(filter *Filter) {
	if len(s.files) == 0 && len(filter.paths) > 0 && !proc.IsInInitialNamespace() {
		s.Problems = append(s.Problems, errors.New("a flock of a process outside this pid namespace cannot be listed: look from the host"))
	}
	hasUnseenHolder := slices.ContainsFunc(s.files, func(f *file) bool {
		return slices.ContainsFunc(f.entries, func(e entry) bool { return outside(&e.Lock) && (e.PID == 0 || e.Command == "") })
	})
	if !hasUnseenHolder {
		return
	}
	if users := usage.OfDeadMounts(); len(users) > 0 {
		s.Problems = append(s.Problems, errors.New(usage.DeadMountNote(users)))
	}
	for _, mount := range s.mounts {
		if mount.Probe().State == mounts.Dead {
			s.Problems = append(s.Problems, fmt.Errorf("mount %s is dead, and keeps its kernel locks: repeat its 'rlfs mount' command", mount.Dir))
		}
	}
}
