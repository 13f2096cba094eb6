package fs

import "github.com/rlfs/rlfs/internal/daemon"

// Server is a mount that this process serves, with those of the filesystems inside its source.
type Server struct{ daemon *daemon.Server }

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
	server, err := daemon.Mount(daemon.Options(options))
	if err != nil {
		return nil, err
	}
	return &Server{server}, nil
}

// Warnings returns what whoever mounted should be told. The log has it too.
func (s *Server) Warnings() []string { return s.daemon.Warnings() }

// Source returns the absolute path of the directory that is shown.
func (s *Server) Source() string { return s.daemon.Source() }

// Dir returns the absolute path of the mount point.
func (s *Server) Dir() string { return s.daemon.Dir() }

// Done is closed when the mount has ended and its tables are released.
func (s *Server) Done() <-chan struct{} { return s.daemon.Done() }

// Stats returns the counts so far.
func (s *Server) Stats() Stats { return Stats(s.daemon.Stats()) }

// Unmount ends the mount, or with detach takes it out of the tree and lets it
// end with its last open file. A busy mount gives an error that names its users
// and matches unix.EBUSY.
func (s *Server) Unmount(detach bool) error { return s.daemon.Unmount(detach) }

// Unmount ends the rlfs mount at dir, whichever process serves it, and gives
// that process a moment to release its tables. Its errors are those of [Server.Unmount].
func Unmount(dir string) error { return daemon.Unmount(dir) }

// Remount replaces the generic options of the mount at dir, and of its inner mounts. It needs a root mount, and root.
func Remount(dir string, generic []string) error { return daemon.Remount(dir, generic) }
