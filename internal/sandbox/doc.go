// Package sandbox runs one command with rlfs mounts in place that no other program sees.
//
// Each protected directory has one daemon for each user, and a further one for commands that must not
// depend on that. A daemon is an ordinary keeper and server, in a
// mount namespace of their own, and for an ordinary user in a user namespace too. Beside the keeper
// runs a broker, which gives each command a copy of the mount:
//
//	join.go       finds a directory's broker, or starts its daemon
//	surroundings.go  says which commands can share a daemon
//	broker.go     hands out the copies, and stops the daemon after the last has gone
//	exec.go       enters new namespaces, attaches the copies, and becomes the command
//	namespace.go  says why a namespace cannot be made
//
// A copy comes with a sentinel: an empty tmpfs that the command's namespace mounts just beneath it. The
// kernel destroys that when the last namespace or descriptor that has it is gone, and inotify tells the
// broker. So nothing has to watch processes, and a kill at any moment leaves nothing behind.
//
// # Invariants
//
//   - The command is executed only after every mount has been attached.
//   - No mount propagates out of a namespace that is made here, and later mounts propagate in.
//   - The command keeps the pid that was started, and no daemon is its child.
//   - A broker's whole state is in two descriptors, so it outlasts an upgrade of its keeper.
//
// The package has no mutex.
package sandbox
