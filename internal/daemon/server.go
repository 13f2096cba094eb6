package daemon

import (
	"cmp"
	"io"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/auditor/feed"
	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/recovery"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/refusals"
	"github.com/rlfs/rlfs/internal/statelog"
)

// Server is a mount that this process serves, with those of the filesystems inside its source.
type Server struct {
	settings *settings
	sourceFD int // of the source itself, from which the mounts inside it can be reached
	top      *volume
	counts   *locks.Counts
	refusals refusals.Log
	findings feed.Hub
	// recovery is nil for a server that has no keeper, and so is bucket.
	recovery *recovery.Config
	bucket   *statelog.Bucket // for the server's own record; each volume has another

	running sync.WaitGroup // counts the volumes, and the goroutine that follows the mount table
	done    chan struct{}

	// These two are read without mu.
	innerPaths  atomic.Pointer[[]string] // of the inner volumes, from the root of the outermost
	liveVolumes sync.Map                 // the *volume keys have not ended

	mu    sync.Mutex        // guards what follows, and each volume's limits and sourceAtime
	flags uintptr           // the generic options that were asked for
	inner map[int]*volume   // by the ID of the mount that each shows
	bound map[mountKey]bool // the bind mounts of the volumes' files
	// A rename above the source or the mount point changes its path. These are as last seen.
	sourceNow, dirNow string
	retrySync         bool      // syncVolumesLocked has not finished
	renamedAt         time.Time // when an inner volume's origin was last seen to have moved
	warnings          []string
	barrier           barrier
}

func newServer() *Server {
	return &Server{sourceFD: -1, counts: new(locks.Counts), done: make(chan struct{}), inner: map[int]*volume{}}
}

// Stats count a mount's lock requests since it began.
type Stats struct {
	Grants    uint64 // locks and conversions granted
	Conflicts uint64 // requests refused with EAGAIN, and accesses refused with EACCES
	Deadlocks uint64
	Reaped    uint64 // dead owners removed
}

// Stats returns the counts so far.
func (s *Server) Stats() Stats {
	c := s.counts
	return Stats{c.Grants.Load(), c.Conflicts.Load(), c.Deadlocks.Load(), c.Reaped.Load()}
}

// Refusals returns the log of who has lately been refused a lock.
func (s *Server) Refusals() *refusals.Log { return &s.refusals }

// Findings returns how often this server has noticed one kind of fault that a plain disk would have had.
func (s *Server) Findings(kind findings.Kind) uint64 { return s.findings.Count(kind) }

// OldestWriteLock returns how long the oldest write lock of the mount's programs has been held, or 0.
func (s *Server) OldestWriteLock() (age time.Duration) {
	for v := range s.liveVolumes.Range {
		age = max(age, v.(*volume).locks.OldestWriteLock())
	}
	return age
}

// Source returns the absolute path of the directory that is shown.
func (s *Server) Source() string { return s.top.Source }

// Dir returns the absolute path of the mount point.
func (s *Server) Dir() string { return s.top.Dir }

// Done is closed when the mount has ended and its tables are released.
func (s *Server) Done() <-chan struct{} { return s.done }

// Passthrough reports whether the kernel moves the outermost mount's data without the daemon.
func (s *Server) Passthrough() bool {
	return s.top.isMounted() && s.top.files.Handles.UsesPassthrough()
}

// Warnings returns what whoever mounted should be told. The log has it too.
func (s *Server) Warnings() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.warnings)
}

// warnLocked logs a warning, and keeps it for Warnings. pairs are keys and values, in turn.
func (s *Server) warnLocked(message string, pairs ...string) {
	const maxWarnings = 16
	var attrs []any
	line := message
	for pair := range slices.Chunk(pairs, 2) {
		attrs = append(attrs, pair[0], pair[1])
		line += ": " + pair[1]
	}
	s.settings.log.Warn(message, attrs...)
	if len(s.warnings) < maxWarnings {
		s.warnings = append(s.warnings, line)
	}
}

// runLocked follows the start of the outermost volume. It mounts the inner ones, keeps them in line
// with the mount table, and closes done when all have ended.
func (s *Server) runLocked() {
	// Only root can mount inside its own mount.
	if os.Geteuid() == 0 {
		// The table is opened before it is read, so that no change is missed.
		tableFD, err := unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err == nil {
			s.syncVolumesLocked()
			s.running.Go(func() { s.followMountTable(tableFD) })
		}
	}
	forRefusals, refusalsErr := s.refusals.Serve(s.settings.prefix)
	forFindings, findingsErr := s.findings.Serve(s.top.Dev)
	if err := cmp.Or(refusalsErr, findingsErr); err != nil {
		s.settings.log.Warn("'rlfs locks' or 'rlfs audit' will not reach this server", "reason", err.Error())
	}
	go func() {
		s.running.Wait()
		for _, listener := range []io.Closer{forRefusals, forFindings} {
			if listener != nil {
				_ = listener.Close()
			}
		}
		_ = unix.Close(s.sourceFD)
		close(s.done)
	}()
}
