// Package table is the lock table of one inode, in shared memory. It has the one range algorithm,
// which the mount and the library both use. Package shm shows part of it to other modules, and its
// comment has the rules of locking as a user meets them.
//
// A [Table] holds the locks of one file, an [Owner] holds locks in it, and a [Request] asks for a
// [Range]. The table knows nothing of descriptors: who counts as an owner is its caller's business.
// This package only puts the following ones together. Each imports only those below it.
//
//	registry   finds, makes and removes the one table of a file
//	backoff    paces the retries that keep a busy file from forming a lock convoy
//	waits      follows waits from table to table, to find deadlocks
//	cycle      finds a cycle in a graph
//	reap       removes what dead processes have left
//	wake       puts a waiter to sleep, and wakes it from any process
//	queue      decides which waiters get a range that has become free
//	rules      says which locks conflict, and how ranges split and merge
//	fastpath   takes a lock that meets nothing without a transaction
//	txn        runs a change or a read, under the mutex or beside it
//	store      keeps the records, so that a change survives a kill
//	tree       keeps AVL trees of records
//	segment    opens, maps and grows the shared memory object
//	mutex      is a lock between processes that names its holder
//	live       tells whether a process, a session or a mount is still there
//	layout     is the byte format
//
// Package othershm stands beside it. That notices a file's users that have another /dev/shm, and so
// another table.
//
// # Invariants
//
//   - A process may be killed at any instruction. The next user finds its change done or undone.
//   - A table that cannot be used gives an error that matches unix.ENOLCK, never a panic and never
//     a second table for the file.
//   - An owner's locks are removed for it only when it is certain that the owner is dead.
//
// # Mutexes
//
// The order is mountState.refreshing, the runner's local mutex, and then the table's shared mutex;
// see package txn. A function that "runs within a transaction" has the last two. No process holds
// the mutexes of two tables at once, and none sleeps or reads /proc while it holds one. The mutexes
// of package registry are never taken within a transaction.
package table
