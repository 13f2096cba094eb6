package scan

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A filter chooses what is reported. Every process is read all the same, since a finding can rest on two.
type filter struct {
	pids   []int
	paths  []string
	inodes []proc.Inode
	// missing has the paths that lead to nothing. Each is an error unless a process has a removed file there.
	missing map[string]error
}

func newFilter(options Options, own *view) (*filter, error) {
	f := &filter{missing: map[string]error{}}
	for _, pid := range options.PIDs {
		process := proc.ProcessOfThread(pid)
		if pid <= 0 || process == 0 {
			return nil, fmt.Errorf("there is no process %d", pid)
		}
		f.pids = append(f.pids, process)
	}
	for _, given := range options.Paths {
		if given == "" {
			return nil, errors.New("a path is empty")
		}
		name, err := filepath.Abs(given)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", given, err)
		}
		if own.canLookUp(name) {
			name = f.resolve(given, name)
		}
		f.paths = append(f.paths, name)
	}
	return f, nil
}

// resolve returns a path without symbolic links. One through /proc is left as it is, since the kernel
// would give the path that a container sees.
func (f *filter) resolve(given, absolute string) string {
	resolved, err := proc.Resolve(given)
	if err != nil {
		resolved = absolute
		if dir, dirErr := proc.Resolve(path.Dir(absolute)); dirErr == nil {
			resolved = path.Join(dir, path.Base(absolute))
		}
		f.missing[resolved] = fmt.Errorf("%s: %w", given, err)
	}
	if inode, found := proc.InodeAt(given); found {
		f.inodes = append(f.inodes, inode)
	}
	if strings.HasPrefix(absolute, "/proc/") {
		return absolute
	}
	return resolved
}

func (f *filter) wantsPID(pid int) bool { return len(f.pids) == 0 || slices.Contains(f.pids, pid) }

// wantsFile reports whether a file, or the database that is shown as shown, has been asked for.
func (f *filter) wantsFile(d *descriptor, shown string) bool {
	view := d.process.view()
	names := []string{shown, d.shown, view.reach(d.name), shown + dblocks.WALSuffix, shown + dblocks.IndexSuffix}
	if inside, found := view.inFilesystem(d.name, d.mount); found && d.isOnRLFS() {
		names = append(names, path.Join(d.mount.Source, inside))
	}
	wanted := len(f.paths) == 0 || slices.Contains(f.inodes, d.inode)
	for _, asked := range f.paths {
		_, isPart := mounts.Below(asked, shown)
		if isPart || slices.ContainsFunc(names, func(name string) bool { _, below := mounts.Below(name, asked); return below }) {
			wanted = true
			delete(f.missing, asked)
		}
	}
	return wanted
}

func (f *filter) wantsConnection(c *connection) bool {
	return f.wantsFile(c.principal(), c.shown) && f.wantsPID(c.process.pid)
}

func (f *filter) wants(s *suspicion) bool {
	isPair := s.note == "" && s.finding.HolderPID != 0
	return f.wantsFile(s.subject, s.finding.Path) && (f.wantsPID(s.finding.PID) || isPair && f.wantsPID(s.finding.HolderPID))
}

// check fails if something that was asked for has not been seen.
func (f *filter) check(l *look) error {
	for _, pid := range f.pids {
		if err := l.unseen[pid]; err != nil {
			return fmt.Errorf("cannot read process %d: %w; run this as its user, or as root", pid, err)
		}
	}
	return errors.Join(slices.Collect(maps.Values(f.missing))...)
}
