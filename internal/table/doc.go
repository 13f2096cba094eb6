// Package table is the lock table of one inode, in shared memory. The rlfs mount
// and package rllock are built on it; most programs want rllock instead.
//
// A [Table] holds the locks of one file, an [Owner] holds locks in it, and a
// [Request] asks for a [Range]. The table knows nothing of descriptors: who
// counts as an owner is its caller's business.
//
// # Locks
//
//   - Two locks conflict if they overlap, one is a write lock, and their owners differ.
//   - A request is granted if it conflicts with no lock. It replaces what the
//     owner had in that range, atomically; ranges split and merge. A refused
//     request changes nothing.
//   - [Owner.Clone] makes a co-owner. Co-owners conflict like any others, except
//     that turning one's own write lock into a read lock is always allowed.
//   - Locks of a flock owner meet only locks of other flock owners.
//   - A request that meets a dead owner's lock removes that owner and goes on.
//
// # Waits
//
//   - A release offers the range to the waiters that it can satisfy, oldest
//     first, and wakes those. An offer holds back younger blocking requests, unless
//     its process is stopped. It never holds back a request that does not wait.
//   - A wait that closes a cycle of two or more processes fails with a [Deadlock]:
//     at once if each blocking owner is itself waiting, and otherwise when the same
//     cycle has stood for a second.
//   - A fair request also queues behind older waiters that it conflicts with.
//
// # Faults
//
// A process may be killed at any instruction: the next user finds its change
// done or undone. A table that cannot be used gives an error that matches
// unix.ENOLCK, never a panic and never a second table for the file.
//
// Everything here is safe for concurrent use. Whatever takes an argument of a
// type from an internal package is for this module alone, and may change.
package table
