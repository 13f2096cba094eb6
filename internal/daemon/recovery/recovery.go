// Package recovery lets a new server carry on a mount where one that has died left off, so that
// programs see only a pause. It is the only part of the daemon that writes a mount's requests, nodes,
// handles and locks to the state log. The packages below it report changes to a Recorder, and have a
// Restore that takes those back.
//
// It does three things:
//
//   - The journal keeps each request from the moment it is read until it is answered. A successor
//     sends the replies that were ready, and serves the other requests again (journal.go, replay.go).
//   - A decorator of the filesystem makes sure that serving a request again does not repeat its
//     effect, as a second mkdir or append would (once.go).
//   - A store for each part of the daemon hears of that part's changes through its Recorder, and
//     gives them back to its Restore (nodes.go, handles.go, locks.go).
//
// Descriptors need no saving. They outlive the server in package keeper's descriptor holder, so a
// record names one by its number.
//
// # Invariants
//
// A server may be killed at any instruction, and all of these still hold.
//
//   - Each request that the kernel waits for is answered, and takes effect once.
//   - The log has exactly the lookups and handles that the kernel has or is certain to get. They are
//     committed together with the reply that gives them, before that is sent.
//   - A record names a descriptor only while that is open.
//
// # Mutexes
//
// The order is journal.mu, the state log's, and then inodes.Table's or handles.Table's.
// nodeStore.mu and leftovers.mu come last, and nothing else is locked under them.
package recovery

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/statelog"
)

// Config is what a keeper gives each of its servers.
type Config struct {
	// Log is the mount's state. It is empty for the first server.
	Log *statelog.Log
	// Daemon is the process whose end is the mount's.
	Daemon int
	// Faulted says that the last server died of a bug, which a request that it had begun may have set off.
	Faulted bool
	// Mounted hears of a new mount before any request on it is answered.
	Mounted func(source, dir string, dev uint64)
	// Blamed hears that a request has been blamed for the deaths of earlier servers, and given up.
	Blamed func()
}

// Parts are those of one FUSE mount whose state has to outlast a server.
type Parts struct {
	Conn  *fusedev.Conn
	Files *passthrough.FS
	Locks *locks.Manager
}

// A store keeps the state of one part of the daemon in the log.
type store interface {
	// restore gives the part what an earlier server has stored. No request may be under way.
	restore() error
}

// Volume makes one FUSE mount recoverable. Its methods are called in the order in which they stand
// here. Those from Restore to Replay are only for a mount that an earlier server has served.
type Volume struct {
	config *Config
	bucket *statelog.Bucket
	parts  Parts

	nodes     nodeStore
	handles   handleStore
	locks     lockStore
	ids       idStore
	leftovers leftovers
	journal   journal
}

// New returns the Volume whose records are in a bucket, which may be empty.
func New(config *Config, bucket *statelog.Bucket) *Volume {
	v := &Volume{config: config, bucket: bucket}
	v.nodes.Volume = v
	v.handles.Volume = v
	v.locks.Volume = v
	v.ids.Volume = v
	v.journal.init(v)
	return v
}

// Configure has the parts report their changes here. If an earlier server has chosen the numbers
// that must not change, it puts those in place of the configurations' own.
func (v *Volume) Configure(files *passthrough.Config, lockConfig *locks.Config) {
	files.OnNodeChange = v.nodes.markChanged
	files.Recorder = &v.handles
	files.Generation = v.ids.load(files.Generation)
	lockConfig.Recorder = &v.locks
	lockConfig.DescriptionBase = v.locks.descriptionBase(lockConfig.DescriptionBase)
}

// Attach takes the parts that have been made from those configurations.
func (v *Volume) Attach(parts Parts) { v.parts = parts }

// Restore gives the parts their state. It fails only in a shortage, and then another server can try.
func (v *Volume) Restore() error {
	// Handles refer to nodes, and locks to handles.
	for _, s := range []store{&v.nodes, &v.handles, &v.locks} {
		if err := s.restore(); err != nil {
			return err
		}
	}
	return nil
}

// Replay sends the replies that an earlier server had ready, and has its other requests served first
// once the connection is started. blamed hears of each request that is given up instead.
//
// Every volume has to be restored before any is replayed, since this takes the inherited descriptors
// that no record has named. root is a descriptor of the source. The function that it returns waits until
// those requests are answered or asleep, and then closes the descriptors that they have not needed.
func (v *Volume) Replay(root int, blamed func(*fuse.InHeader)) (finish func()) {
	v.adoptDescriptors(root)
	replays := v.journal.loadReplays(blamed)
	return func() {
		for _, r := range replays {
			select {
			case <-r.done:
			case <-v.parts.Conn.Done():
			}
		}
		v.leftovers.closeAll()
	}
}

// FS returns the filesystem to serve: the parts' own, with each request taking effect once.
func (v *Volume) FS() fuse.RawFileSystem { return &onceFS{v.parts.Files, v.bucket, &v.leftovers} }

// Journal returns the journal to serve with.
func (v *Volume) Journal() fusedev.Journal { return &v.journal }

// Drain prepares for an upgrade. It returns when the requests that are under way, other than those
// for locks, have been answered, or at the deadline.
func (v *Volume) Drain(deadline time.Time) {
	// A successor of release 0.2.0 takes each writable handle's descriptor to be open for writing.
	v.parts.Files.Handles.KeepWriteAccess()
	v.journal.drain(deadline)
}
