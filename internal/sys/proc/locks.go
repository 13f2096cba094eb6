package proc

import (
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A Lock is one that the kernel has granted.
type Lock struct {
	File       Inode
	Start, End int64
	PID        int // 0 for an OFD lock
	Write      bool
	OFD, Flock bool
}

// ParseLock reads a line of /proc/locks or of fdinfo, such as "1: POSIX  ADVISORY  WRITE 42 fe:00:1234 0 EOF".
func ParseLock(line string) (l Lock, ok bool) {
	words := strings.Fields(strings.TrimPrefix(line, "lock:"))
	if len(words) != 8 || !slices.Contains([]string{"POSIX", "OFDLCK", "FLOCK"}, words[1]) {
		return l, false
	}
	var major, minor uint32
	if _, err := fmt.Sscanf(words[5], "%x:%x:%d", &major, &minor, &l.File.Ino); err != nil {
		return l, false
	}
	l.File.Dev = unix.Mkdev(major, minor)
	l.OFD = words[1] == "OFDLCK"
	l.Flock = words[1] == "FLOCK"
	l.Write = words[3] == "WRITE"
	pid, _ := strconv.Atoi(words[4])
	l.PID = max(pid, 0)
	l.End = math.MaxInt64
	l.Start, _ = strconv.ParseInt(words[6], 10, 64)
	if end, err := strconv.ParseInt(words[7], 10, 64); err == nil {
		l.End = end
	}
	return l, true
}

// ParseLocks returns the locks in /proc/locks or in a descriptor's fdinfo.
func ParseLocks(info []byte) (locks []Lock) {
	for line := range strings.Lines(string(info)) {
		if l, ok := ParseLock(line); ok {
			locks = append(locks, l)
		}
	}
	return locks
}

// OwnLocks returns the locks that this process holds through a descriptor.
func OwnLocks(fd int) []Lock {
	info, _ := os.ReadFile(fmt.Sprint("/proc/self/fdinfo/", fd))
	return ParseLocks(info)
}

// AllLocks returns the locks in /proc/locks. To read that can take milliseconds. It reads once, and so may miss a lock; see ListLocks.
func AllLocks() ([]Lock, error) {
	all, err := os.ReadFile("/proc/locks")
	return ParseLocks(all), err
}

// ListLocks returns the text of /proc/locks without its line numbers, for a reader that should miss no line.
// The kernel fills one page at a time, and skips a line at the start of a read if an earlier one has gone
// meanwhile (seq_read_iter in fs/seq_file.c). So a list that may be longer than a page is read several times,
// and the result has each line as often as any pass had it.
func ListLocks() (list []byte, err error) {
	const passes = 4
	listed := map[string]int{}
	for pass := range passes {
		// Each pass begins with a read of another size, so that its later reads start at other lines.
		text, err := readLocks(os.Getpagesize() * (passes - pass) / passes)
		if err != nil {
			return nil, err
		}
		inPass := map[string]int{}
		for line := range strings.Lines(text) {
			line = strings.TrimLeft(line, "0123456789")
			inPass[line]++
			if inPass[line] > listed[line] {
				listed[line]++
				list = append(list, line...)
			}
		}
		fitsOnePage := len(text) < os.Getpagesize()/2
		if fitsOnePage {
			break
		}
	}
	return list, nil
}

// readLocks asks for whole pages after the first read, since the kernel also stops where a small buffer ends.
func readLocks(firstSize int) (string, error) {
	file, err := os.Open("/proc/locks")
	if err != nil {
		return "", err
	}
	defer file.Close()
	var text []byte
	buffer := make([]byte, 2*os.Getpagesize())
	for size := firstSize; ; size = len(buffer) {
		n, err := file.Read(buffer[:size])
		text = append(text, buffer[:n]...)
		if err == io.EOF {
			return string(text), nil
		}
		if err != nil {
			return "", err
		}
	}
}

// IsInInitialNamespace reports whether this process has the machine's own pid namespace. In any other, /proc/locks leaves out
// the locks of the processes outside (locks_show in fs/locks.c).
func IsInInitialNamespace() bool {
	const initial = 0xeffffffc // PROC_PID_INIT_INO
	namespace, found := InodeAt("/proc/self/ns/pid")
	return !found || namespace.Ino == initial
}
