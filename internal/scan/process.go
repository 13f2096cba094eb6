package scan

import (
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A process is what one look has read of one.
type process struct {
	pid int
	// thread is the one through which it is read. It is not the first if that has ended.
	thread      int
	descriptors []*descriptor
	// servesFUSE says that its files and locks stand for those of other processes.
	servesFUSE  bool
	connections []*connection

	mappings  func() []proc.Mapping
	view      func() *view
	hasDuckDB func() bool
}

// A descriptor is one of a file that has a path.
type descriptor struct {
	process *process
	number  int
	// name is the path, which is the process's own if that has another root. isMarked says that /proc calls it deleted.
	name     string
	isMarked bool
	flags    int
	mountID  int
	// locks has those that were taken through it. On an rlfs mount examine fills it in.
	locks    []proc.Lock
	isLeased bool
	inode    proc.Inode // examine fills in the device

	examined
}

// path leads to the descriptor's file, whatever has become of its name.
func (d *descriptor) path() string { return fmt.Sprintf("/proc/%d/fd/%d", d.process.thread, d.number) }

func (d *descriptor) mode() int { return d.flags & unix.O_ACCMODE }

// errGone says that a process has ended, or is a thread of the kernel.
var errGone = errors.New("no such process")

// readProcess reads a process's descriptors. It never asks the filesystem of any of them.
func (l *look) readProcess(pid int) (*process, error) {
	p := &process{pid: pid, thread: pid}
	count, err := l.readDescriptors(p)
	if count == 0 {
		stat, statErr := proc.ReadStat(pid)
		if statErr != nil || stat.IsKernel || stat.State == 'Z' && stat.Threads <= 1 {
			return nil, errGone
		}
		if threads := proc.Numbers(fmt.Sprintf("/proc/%d/task", pid)); stat.State == 'Z' && len(threads) > 1 {
			p.thread = threads[1]
			_, err = l.readDescriptors(p)
		}
	}
	if err == unix.ENOENT || err == unix.ESRCH || err != nil && proc.IsExiting(p.thread) {
		return nil, errGone
	}
	p.mappings = sync.OnceValue(func() []proc.Mapping { return proc.Mappings(p.thread) })
	p.view = sync.OnceValue(func() *view { return l.views.of(p.thread) })
	p.hasDuckDB = sync.OnceValue(func() bool { return p.runsCodeOf("duckdb") })
	return p, err
}

// readDescriptors returns how many descriptors of any kind it could read.
func (l *look) readDescriptors(p *process) (count int, err error) {
	dir, err := unix.Open(fmt.Sprintf("/proc/%d/fd", p.thread), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	file := os.NewFile(uintptr(dir), "fd")
	defer file.Close()
	infos, err := unix.Openat(dir, "../fdinfo", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(infos)

	numbers, _ := file.Readdirnames(-1) // it fails only if the process has ended
	buffer := make([]byte, 2*unix.PathMax)
	for _, number := range numbers {
		l.progress.Add(1)
		size, err := unix.Readlinkat(dir, number, buffer)
		if err == unix.ENOENT || err == unix.ENAMETOOLONG {
			continue
		}
		if err != nil {
			return count, err
		}
		count++
		link := string(buffer[:size])
		p.servesFUSE = p.servesFUSE || link == "/dev/fuse"
		if !mayBeDatabase(link) {
			continue
		}
		info, err := readAt(infos, number, buffer)
		if err == unix.ENOENT {
			continue
		}
		if err != nil {
			return count, err
		}
		if d := newDescriptor(p, number, link, info); d.flags&unix.O_PATH == 0 {
			p.descriptors = append(p.descriptors, d)
		}
	}
	return count, nil
}

func mayBeDatabase(link string) bool {
	isDevice := link == "/dev/null" || strings.HasPrefix(link, "/dev/pts/")
	return strings.HasPrefix(link, "/") && !isDevice && !strings.HasPrefix(link, "/memfd:") && !strings.HasPrefix(link, "/proc/")
}

// readAt reads a file of /proc, into buffer if it fits.
func readAt(dir int, name string, buffer []byte) ([]byte, error) {
	fd, err := unix.Openat(dir, name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	for data := buffer[:0]; ; data = slices.Grow(data, len(data)) {
		size, err := unix.Read(fd, data[len(data):cap(data)])
		if err != nil {
			return nil, err
		}
		data = data[:len(data)+size]
		if len(data) < cap(data) {
			return data, nil
		}
	}
}

func newDescriptor(p *process, number, link string, info []byte) *descriptor {
	d := &descriptor{process: p}
	d.number, _ = strconv.Atoi(number)
	d.name, d.isMarked = strings.CutSuffix(link, proc.DeletedMark)
	for line := range strings.Lines(string(info)) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), ":\t")
		switch key {
		case "flags":
			flags, _ := strconv.ParseInt(value, 8, 64)
			d.flags = int(flags)
		case "mnt_id":
			d.mountID, _ = strconv.Atoi(value)
		case "ino":
			d.inode.Ino, _ = strconv.ParseUint(value, 10, 64)
		case "lock":
			if lock, isLock := proc.ParseLock(value); isLock {
				d.locks = append(d.locks, lock)
			} else {
				d.isLeased = true
			}
		}
	}
	return d
}

// mappingsOf returns the shared mappings of the start of a descriptor's file. On btrfs and overlayfs,
// /proc/PID/maps has another device than stat has, so the name stands in for that.
func (p *process) mappingsOf(d *descriptor) (found []proc.Mapping) {
	base := strings.ReplaceAll(path.Base(d.name), "\n", `\012`)
	for _, m := range p.mappings() {
		if m.Shared && m.Offset == 0 && m.Ino == d.inode.Ino && path.Base(strings.TrimSuffix(m.Path, proc.DeletedMark)) == base {
			found = append(found, m)
		}
	}
	return found
}

// runsCodeOf reports whether the process has code from a file with a word in its name.
func (p *process) runsCodeOf(word string) bool {
	return slices.ContainsFunc(p.mappings(), func(m proc.Mapping) bool { return m.Executable && strings.Contains(path.Base(m.Path), word) })
}

// isForkOf reports whether two processes run one image: one is a fork of the other, or both of a third.
func isForkOf(pid, other int) bool {
	a, errA := proc.ReadStat(pid)
	b, errB := proc.ReadStat(other)
	return errA == nil && errB == nil && a.Stack != 0 && a.Stack == b.Stack
}

// sharesDescription reports whether two processes' descriptors are of one open file. Where kcmp is
// refused, as in a container, equal numbers in two forks stand for that.
func sharesDescription(a, b *descriptor) bool {
	const kcmpFile = 0
	order, _, errno := unix.Syscall6(unix.SYS_KCMP, uintptr(a.process.thread), uintptr(b.process.thread), kcmpFile, uintptr(a.number), uintptr(b.number), 0)
	if errno == 0 && proc.IsOwnNamespace() {
		return order == 0
	}
	return a.number == b.number && a.inode == b.inode && isForkOf(a.process.thread, b.process.thread)
}
