// Package daemon is the server of one rlfs mount. It puts the parts below it together, mounts, and
// unmounts.
//
// A [Server] has one volume, which is one FUSE mount, for its source. As root it has another for each
// filesystem that is mounted inside the source, so that each keeps its restrictions and its own device
// number. A request on a volume passes through these layers, from the kernel inwards:
//
//	fusedev.Conn       reads it, and passes a lock request straight to locks.Manager
//	privateFS          keeps outsiders from locking an open directory, under 'rlfs protect'
//	mandatoryFS checks reads and writes against the locks, with --mandatory
//	filesystem         tells locks.Manager of closes, and answers rlfs's own ioctls
//	recovery           makes it take effect once, if the server has a keeper
//	passthrough.FS     carries it out on the source
//
// # Invariants
//
//   - A failed Mount leaves nothing mounted, and no directory made.
//   - No program reaches a directory that an inner mount is about to cover, unless the source stalls.
//   - The daemon's own threads use its mount only through package selfclient.
//
// # Mutexes
//
// Server.mu is the only one. It is held while the daemon mounts and unmounts volumes, and so while it
// waits for its own mount. Therefore no request takes it, except the ioctl that asks for just that work.
package daemon
