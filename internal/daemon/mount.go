package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Server is a mount that this process serves, with those of the filesystems inside its source.
type Server struct {
	settings *settings
	source   int // the source itself, from which the mounts inside it can be reached
	top      *volume
	counts   *locks.Counts
	tenure   *statelog.RecoveryConfig
	book     *statelog.Bucket
	volumes  sync.WaitGroup
	done     chan struct{}
	*changing
}

// changing is what a server learns as it runs.
type changing struct {
	mu    sync.Mutex      // guards what follows, and the volumes' limits
	flags uintptr         // the generic options that were asked for
	inner map[int]*volume // by the ID of the mount that each shows
	bound map[origin]bool // the bind mounts of its files
	// These are the paths of the source and the mount point as align last saw them. A rename above either changes it.
	sourceNow, dirNow string
	unaligned         bool // a shortage has kept align from finishing
	warnings          []string
	letIn             func()                   // see keepOut
	innerPaths        atomic.Pointer[[]string] // those of inner, for requests, which must not wait for mu
	journals          sync.Map                 // of the volumes that have not ended
}

// Stats count a mount's lock requests since it began.
type Stats struct {
	Grants    uint64 // locks and conversions granted
	Conflicts uint64 // requests refused with EAGAIN, and accesses refused with EACCES
	Deadlocks uint64
	Reaped    uint64 // dead owners removed
}

// Mount mounts, and returns once the mount works. A dead rlfs mount at the same
// place is cleared first. On failure nothing is left mounted or made.
func Mount(options Options) (*Server, error) {
	s := newServer(&statelog.RecoveryConfig{Daemon: os.Getpid(), Mounted: func(string, string, uint64) {}})
	if err := s.mount(options); err != nil {
		return nil, err
	}
	return s, nil
}

func newServer(tenure *statelog.RecoveryConfig) *Server {
	return &Server{source: -1, tenure: tenure, counts: new(locks.Counts), done: make(chan struct{}), changing: &changing{inner: map[int]*volume{}, letIn: func() {}}}
}

func (s *Server) mount(options Options) error {
	made, err := s.prepare(&options)
	if err == nil {
		err = s.start()
	}
	if err != nil {
		_ = unix.Close(s.source)
		for _, dir := range made {
			_ = unix.Rmdir(dir)
		}
		return fmt.Errorf("mount %s: %w", options.Dir, err)
	}
	return nil
}

// prepare returns the directories that it has made, innermost first.
func (s *Server) prepare(options *Options) (made []string, err error) {
	if options.Dir == "" {
		return nil, errors.New("no mount point given")
	}
	dir, err := proc.Abs(options.Dir)
	if err != nil {
		return nil, err
	}
	if s.settings, err = options.check(dir); err != nil {
		return nil, err
	}
	if err := s.settings.checkUserFlags(); err != nil {
		return nil, err
	}
	if _, err := proc.Resolve(options.Source); options.Source != "" && err != nil {
		return nil, fmt.Errorf("source %s: %w", options.Source, err)
	}
	for missing := dir; proc.Missing(missing); missing = filepath.Dir(missing) {
		made = append(made, missing)
	}
	if len(made) > 0 {
		if err := os.MkdirAll(dir, 0o777); err != nil {
			return made, fmt.Errorf("cannot make the directory: %w", errors.Unwrap(err))
		}
	}
	if s.settings.dir, err = clearMountPoint(dir); err != nil {
		return made, err
	}
	return made, s.openSource(cmp.Or(options.Source, dir))
}

// clearMountPoint returns its path without symbolic links.
func clearMountPoint(dir string) (_ string, err error) {
	if dir, err = proc.Resolve(dir); err != nil {
		return "", err
	}
	if old, err := mounts.At(dir); err != nil {
		return "", err
	} else if old != nil {
		switch old.Probe().State {
		case mounts.Responsive:
			return "", errors.New("already mounted: run 'rlfs unmount' on it first")
		case mounts.Unresponsive:
			return "", fmt.Errorf("already mounted, and %w", mounts.ErrUnresponsive)
		}
		if err := fusedev.Unmount(old.Dir, true); err != nil {
			return "", fmt.Errorf("clear the dead mount: %w", err)
		}
	}
	if info, err := os.Stat(dir); err != nil {
		return "", errors.Unwrap(err)
	} else if !info.IsDir() {
		return "", fmt.Errorf("%w: the mount point must be one", unix.ENOTDIR)
	} else if dir == "/" {
		return "", errors.New("the root directory cannot be a mount point")
	}
	return dir, nil
}

func (s *Server) openSource(source string) (err error) {
	set := s.settings
	if s.source, err = unix.Open(source, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err != nil {
		return fmt.Errorf("source %s: %w", source, err)
	}
	if set.source, err = os.Readlink(proc.FDPath(s.source)); err != nil {
		return err
	}
	if strings.HasPrefix(set.dir, strings.TrimSuffix(set.source, "/")+"/") {
		return fmt.Errorf("the mount point is inside its source %s: choose one outside, or mount the source in place", source)
	}
	if err := unix.Access(proc.FDPath(s.source), unix.X_OK); err != nil {
		return fmt.Errorf("source %s: %w", source, err)
	}
	return nil
}

func (s *Server) start() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flags = s.settings.flags
	if s.settings.source == s.settings.dir {
		if err := s.checkInsiders(); err != nil {
			return err
		}
	}
	unix.Umask(0) // each request brings its caller's
	s.save()
	s.top = s.newVolume("")
	defer func() { s.letIn() }()
	if err := s.mountVolume(s.top, s.source, s.settings.dir); err != nil {
		return err
	}
	s.run()
	return nil
}

// run needs mu. It looks after the volumes until they have all ended.
func (s *Server) run() {
	if os.Geteuid() == 0 {
		if table, err := unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
			s.align()
			s.volumes.Go(func() { s.follow(table) })
		}
	}
	go func() {
		s.volumes.Wait()
		_ = unix.Close(s.source)
		close(s.done)
	}()
}

// warn needs mu.
func (s *Server) warn(message string, pairs ...string) {
	var attrs []any
	line := message
	for pair := range slices.Chunk(pairs, 2) {
		attrs = append(attrs, pair[0], pair[1])
		line = line + ": " + pair[1]
	}
	s.settings.log.Warn(message, attrs...)
	if len(s.warnings) < 16 {
		s.warnings = append(s.warnings, line)
	}
}

// Warnings returns what whoever mounted should be told. The log has it too.
func (s *Server) Warnings() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.warnings)
}

// Source returns the absolute path of the directory that is shown.
func (s *Server) Source() string { return s.top.Source }

// Dir returns the absolute path of the mount point.
func (s *Server) Dir() string { return s.top.Dir }

// Done is closed when the mount has ended and its tables are released.
func (s *Server) Done() <-chan struct{} { return s.done }

// Stats returns the counts so far.
func (s *Server) Stats() Stats {
	c := s.counts
	return Stats{c.Grants.Load(), c.Conflicts.Load(), c.Deadlocks.Load(), c.Reaped.Load()}
}
