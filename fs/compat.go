package fs

import (
	"time"

	"github.com/rlfs/rlfs/internal/daemon"
	"github.com/rlfs/rlfs/internal/daemon/recovery"
	"github.com/rlfs/rlfs/internal/mounts"
)

// This file has the released names that only the rlfs command ever needed. The command now uses package daemon.

// keptServer is a server that another may succeed.
type keptServer struct{ *Server }

// Kept mounts, or takes over the mount of a server that has died.
//
// Deprecated: only the rlfs command can make its second argument. Use [Mount].
func Kept(options Options, config *recovery.Config) (keptServer, error) {
	server, err := daemon.Serve(daemon.Options(options), config)
	return keptServer{&Server{server}}, err
}

// Drain lets the requests that are under way finish, if they do so in time.
func (s keptServer) Drain(deadline time.Time) { s.daemon.Drain(deadline) }

// Passthrough reports whether the kernel moves the mount's data without the daemon.
func (s keptServer) Passthrough() bool { return s.daemon.Passthrough() }

// Stop unmounts, and returns when the mount has ended.
func (s keptServer) Stop(busy func(reason error)) { s.daemon.Stop(busy) }

// Clear unmounts a mount that has died, unless that is in use.
//
// Deprecated: use [Unmount].
func Clear(mount mounts.Mount) { daemon.Clear(mount) }
