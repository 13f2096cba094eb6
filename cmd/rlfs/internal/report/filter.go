package report

import (
	"fmt"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/shm"
)

// Filter chooses the files and processes of a survey.
type Filter struct {
	prefixes     []string
	paths        []string
	pathOf       map[proc.Inode]string // the files that were asked for, and by which path
	pids         []int
	hasDirectory bool
}

// NewFilter accepts the files at or under any of paths, and any of pids. An
// empty list accepts all. A path on a mount also brings in that mount's prefix.
func NewFilter(paths []string, pids []int) (*Filter, error) {
	prefix, err := shm.Prefix()
	if err != nil {
		return nil, err
	}
	if at := slices.IndexFunc(pids, func(pid int) bool { return pid <= 0 }); at >= 0 {
		return nil, fmt.Errorf("%d is not a pid", pids[at])
	}
	f := &Filter{prefixes: []string{prefix}, pathOf: map[proc.Inode]string{}, pids: pids}
	for _, path := range paths {
		resolved, err := proc.Resolve(path)
		if err == unix.ENOTCONN { // a dead mount's locks can still be held
			resolved, err = filepath.Abs(path)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		f.paths = append(f.paths, resolved)
		if inode, ok := proc.InodeAt(resolved); ok {
			f.pathOf[inode] = resolved
			f.askMount(resolved, inode)
			f.hasDirectory = f.hasDirectory || proc.IsDir(resolved)
		}
	}
	return f, nil
}

func (f *Filter) askMount(path string, inode proc.Inode) {
	all, _ := mounts.List()
	var st unix.Stat_t
	if !slices.ContainsFunc(all, func(m mounts.Mount) bool { return m.Dev == inode.Dev }) || unix.Stat(path, &st) != nil {
		return
	}
	if kind := st.Mode & unix.S_IFMT; kind != unix.S_IFREG && kind != unix.S_IFDIR {
		return
	}
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	if key, err := locate.Of(fd, f.prefixes[0]); err == nil {
		f.prefixes = append(f.prefixes, key.Prefix)
		f.pathOf[proc.Inode{Dev: key.Dev, Ino: key.Ino}] = path
	}
}

func (f *Filter) wantsFile(file *file) bool {
	for _, wanted := range f.paths {
		if slices.ContainsFunc(file.paths, func(path string) bool { _, ok := mounts.Below(path, wanted); return ok }) {
			return true
		}
	}
	return len(f.paths) == 0 || slices.ContainsFunc(file.inodes, func(inode proc.Inode) bool { return f.pathOf[inode] != "" })
}

func (f *Filter) wantsPID(pid int) bool { return len(f.pids) == 0 || slices.Contains(f.pids, pid) }
