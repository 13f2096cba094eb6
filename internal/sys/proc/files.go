package proc

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Inode identifies a file as a process sees it.
type Inode struct{ Dev, Ino uint64 }

// InodeAt follows a path without asking the file's filesystem anything, so a
// dead or stopped mount cannot hang it.
func InodeAt(path string) (Inode, bool) {
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, 0, &st) != nil {
		return Inode{}, false
	}
	return Inode{unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino}, true
}

// Files maps each file that a process has open to the link in /proc that names it.
func Files(pid int) map[Inode]string {
	dir := "/proc/" + strconv.Itoa(pid) + "/fd/"
	files := map[Inode]string{}
	for _, fd := range Numbers(dir) {
		link := dir + strconv.Itoa(fd)
		if inode, ok := InodeAt(link); ok {
			files[inode] = link
		}
	}
	return files
}

// Resolve returns the absolute path, without symbolic links, of a file that
// may be the root of a dead mount.
func Resolve(path string) (string, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	return os.Readlink(FDPath(fd))
}

// Openers returns the processes that can be seen to have a file open.
func Openers(file Inode) (pids []int) {
	for _, pid := range Numbers("/proc") {
		if _, has := Files(pid)[file]; has {
			pids = append(pids, pid)
		}
	}
	return pids
}

// Missing reports whether there is nothing of that name. Like InodeAt, it does not ask the file's filesystem.
func Missing(path string) bool {
	var st unix.Statx_t
	return unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC|unix.AT_SYMLINK_NOFOLLOW, 0, &st) == unix.ENOENT
}

// Descriptors returns those that a process has of a file.
func Descriptors(pid int, file Inode) (fds []int) {
	dir := "/proc/" + strconv.Itoa(pid) + "/fd/"
	for _, fd := range Numbers(dir) {
		if inode, _ := InodeAt(dir + strconv.Itoa(fd)); inode == file {
			fds = append(fds, fd)
		}
	}
	return fds
}

// Abs returns an absolute path for the same file. filepath.Abs would take "link/.." for
// the directory that has the link, where the kernel goes to the parent of its target.
func Abs(path string) (string, error) {
	parts := strings.Split(path, "/")
	for last := len(parts) - 1; last >= 0; last-- {
		if parts[last] != ".." {
			continue
		}
		base, err := Resolve(strings.Join(parts[:last+1], "/"))
		return filepath.Join(append([]string{base}, parts[last+1:]...)...), err
	}
	return filepath.Abs(path)
}

// IsDir reports whether a path leads to a directory. Like InodeAt, it does not ask the file's filesystem.
func IsDir(path string) bool {
	var st unix.Statx_t
	return unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR
}
