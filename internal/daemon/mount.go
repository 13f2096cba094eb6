package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Mount mounts, and returns once the mount works. A dead rlfs mount at the same place is cleared
// first. The server has no keeper, so the mount ends with this process.
func Mount(options Options) (*Server, error) {
	s := newServer()
	if err := s.mount(options); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Server) mount(options Options) error {
	madeDirs, err := s.prepare(&options)
	if err == nil {
		err = s.start()
	}
	if err == nil {
		return nil
	}
	_ = unix.Close(s.sourceFD)
	for _, dir := range madeDirs {
		_ = unix.Rmdir(dir) // if someone has put a file there, it stays
	}
	return fmt.Errorf("mount %s: %w", options.Dir, err)
}

// prepare checks the options, and readies the mount point and the source. It returns the directories
// that it has made, innermost first, even if it fails.
func (s *Server) prepare(options *Options) (madeDirs []string, err error) {
	if options.Dir == "" {
		return nil, errors.New("no mount point given")
	}
	dir, err := proc.Abs(options.Dir)
	if err != nil {
		return nil, err
	}
	s.settings, err = options.check(dir)
	if err != nil {
		return nil, err
	}
	if err := s.settings.checkUserFlags(); err != nil {
		return nil, err
	}
	// The source is checked first, since it may lie in a directory that is about to be made.
	if options.Source != "" {
		if _, err := proc.Resolve(options.Source); err != nil {
			return nil, fmt.Errorf("source %s: %w", options.Source, err)
		}
	}

	for missing := dir; proc.Missing(missing); missing = filepath.Dir(missing) {
		madeDirs = append(madeDirs, missing)
	}
	if len(madeDirs) > 0 {
		if err := os.MkdirAll(dir, 0o777); err != nil {
			return madeDirs, fmt.Errorf("cannot make the directory: %w", errors.Unwrap(err))
		}
	}
	s.settings.dir, err = checkMountPoint(dir)
	if err != nil {
		return madeDirs, err
	}
	return madeDirs, s.openSource(cmp.Or(options.Source, dir))
}

// checkMountPoint makes sure that a directory can be mounted on, and returns its path without symbolic links.
func checkMountPoint(given string) (dir string, err error) {
	dir, err = proc.Resolve(given)
	if err != nil {
		return "", err
	}
	if err := clearDeadMount(dir); err != nil {
		return "", err
	}
	info, err := os.Stat(dir)
	switch {
	case err != nil:
		return "", errors.Unwrap(err)
	case !info.IsDir():
		return "", fmt.Errorf("%w: the mount point must be one", unix.ENOTDIR)
	case dir == "/":
		return "", errors.New("the root directory cannot be a mount point")
	}
	return dir, checkNotNeeded(dir)
}

// neededDirs are those that the daemon uses while it serves. Beneath its own mount, it would wait for itself.
var neededDirs = []string{"/proc", "/dev/shm", "/sys/class/bdi"}

// checkNotNeeded refuses a mount point that would cover one of those, or a part of /proc.
func checkNotNeeded(dir string) error {
	_, isInProc := mounts.Below(dir, "/proc")
	for _, needed := range neededDirs {
		// /dev/shm may be a link to /run/shm.
		resolved, _ := proc.Resolve(needed)
		_, coversName := mounts.Below(needed, dir)
		_, coversTarget := mounts.Below(resolved, dir)
		if isInProc || coversName || coversTarget {
			return fmt.Errorf("rlfs itself needs %s, and cannot cover it: name the directory that has the data", needed)
		}
	}
	return nil
}

// clearDeadMount detaches an rlfs mount whose daemon is gone. It fails if there is one that may be alive.
func clearDeadMount(dir string) error {
	old, err := mounts.At(dir)
	if old == nil {
		return err
	}
	switch old.Probe().State {
	case mounts.Responsive:
		return errors.New("already mounted: run 'rlfs unmount' on it first")
	case mounts.Unresponsive:
		return fmt.Errorf("already mounted, and %w", mounts.ErrUnresponsive)
	}
	if err := fusedev.Unmount(old.Dir, true); err != nil {
		return fmt.Errorf("clear the dead mount: %w", err)
	}
	return nil
}

// openSource opens the source before it may be covered. From then on it is reached only by that descriptor.
func (s *Server) openSource(source string) (err error) {
	s.sourceFD, err = unix.Open(source, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("source %s: %w", source, err)
	}
	s.settings.source, err = os.Readlink(proc.FDPath(s.sourceFD))
	if err != nil {
		return err
	}
	if strings.HasPrefix(s.settings.dir, strings.TrimSuffix(s.settings.source, "/")+"/") {
		return fmt.Errorf("the mount point is inside its source %s: choose one outside, or mount the source in place", source)
	}
	if err := unix.Access(proc.FDPath(s.sourceFD), unix.X_OK); err != nil {
		return fmt.Errorf("source %s: %w", source, err)
	}
	return nil
}

// start mounts the outermost volume, and then the inner ones.
func (s *Server) start() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flags = s.settings.flags
	// Beside a private mount, other programs are meant to stay in the source.
	if s.settings.source == s.settings.dir && !s.settings.private {
		if err := s.checkInPlaceLocked(); err != nil {
			return err
		}
	}
	unix.Umask(0) // each request brings its caller's
	s.saveLocked()

	s.top = s.newVolume("")
	err := s.mountVolumeLocked(s.top, s.sourceFD, s.settings.dir)
	if err == nil {
		s.runLocked()
	}
	s.barrier.end()
	return err
}
