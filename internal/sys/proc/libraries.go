package proc

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"
)

// maxLibrarySize bounds the part of a file that LibrariesWith searches.
const maxLibrarySize = 512 << 20

// LibrariesWith returns the files from which a process runs code, and which contain some bytes. It reads them
// all, so it is for the rare occasion. run gets each search, which makes only plain system calls, and may leave it out.
// A file that has been removed cannot be read, and counts if it has a name in its own.
func LibrariesWith(pid int, mark []byte, name string, run func(path string, search func())) (paths []string) {
	seen := map[string]bool{}
	for _, m := range Mappings(pid) {
		if !m.Executable || !strings.HasPrefix(m.Path, "/") || seen[m.Path] {
			continue
		}
		seen[m.Path] = true
		if removed, isRemoved := strings.CutSuffix(m.Path, DeletedMark); isRemoved && strings.Contains(strings.ToLower(path.Base(removed)), name) {
			paths = append(paths, m.Path)
			continue
		}
		run(m.Path, func() {
			if fileContains(fmt.Sprintf("/proc/%d/root%s", pid, m.Path), m.Ino, mark) {
				paths = append(paths, m.Path)
			}
		})
	}
	return paths
}

// OpenRegular opens a path for reading if it leads to a regular file with an inode number. Anything else is
// never opened, since another process controls the name.
func OpenRegular(path string, ino uint64) (*os.File, error) {
	fd, err := openRegular(path, ino)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), path), nil
}

func openRegular(path string, ino uint64) (fd int, err error) {
	handle, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(handle)
	var st unix.Stat_t
	if err := unix.Fstat(handle, &st); err != nil {
		return -1, err
	}
	if st.Mode&unix.S_IFMT != unix.S_IFREG || st.Ino != ino {
		return -1, errors.New("it has been closed or replaced meanwhile")
	}
	// The thread may have a descriptor table of its own.
	link, flags := fmt.Sprint("/proc/thread-self/fd/", handle), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC
	fd, err = unix.Open(link, flags|unix.O_NOATIME, 0)
	if err == unix.EPERM { // O_NOATIME is for the owner
		return unix.Open(link, flags, 0)
	}
	return fd, err
}

func fileContains(path string, ino uint64, mark []byte) bool {
	fd, err := openRegular(path, ino)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	buffer := make([]byte, 1<<20)
	for offset := int64(0); offset < maxLibrarySize; offset += int64(len(buffer) - len(mark)) {
		size, _ := unix.Pread(fd, buffer, offset)
		if bytes.Contains(buffer[:max(size, 0)], mark) {
			return true
		}
		if size < len(buffer) {
			break
		}
	}
	return false
}
