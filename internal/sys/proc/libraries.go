package proc

import (
	"bytes"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// maxLibrarySize bounds the part of a file that LibrariesWith searches.
const maxLibrarySize = 512 << 20

// LibrariesWith returns the files from which a process runs code, and which contain some bytes. It reads
// them all, so it is for the rare occasion. It leaves out a file that mayRead refuses.
func LibrariesWith(pid int, mark []byte, mayRead func(path string) bool) (paths []string) {
	seen := map[string]bool{}
	for _, m := range Mappings(pid) {
		if !m.Executable || !strings.HasPrefix(m.Path, "/") || seen[m.Path] {
			continue
		}
		seen[m.Path] = true
		if mayRead(m.Path) && fileContains(fmt.Sprintf("/proc/%d/root%s", pid, m.Path), m.Ino, mark) {
			paths = append(paths, m.Path)
		}
	}
	return paths
}

// fileContains opens only a regular file with that inode number, since the process controls the name.
func fileContains(path string, ino uint64, mark []byte) bool {
	handle, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(handle)
	var st unix.Stat_t
	if unix.Fstat(handle, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFREG || st.Ino != ino {
		return false
	}
	file, err := os.OpenFile(FDPath(handle), os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer file.Close()
	buffer := make([]byte, 1<<20)
	for offset := int64(0); offset < maxLibrarySize; offset += int64(len(buffer) - len(mark)) {
		size, err := file.ReadAt(buffer, offset)
		if bytes.Contains(buffer[:size], mark) {
			return true
		}
		if err != nil {
			break
		}
	}
	return false
}
