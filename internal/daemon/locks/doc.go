// Package locks makes owners in the shared tables out of a mount's open files.
//
// A description is a FUSE handle that has been used for locking. A taker is one process that locks
// through one description, and is one owner in the table. Package ownership says which takers count
// as one. This package keeps the takers, and does what has to happen around each request:
//
//	request.go     the way of a lock request or a query through the table
//	close.go       what a close and a release do to a description's takers
//	sqlite.go      the SQLite guard: keeping the copies of SQLite in one process apart
//	inherited.go   a WAL connection that is carried across a fork
//	exceptions.go  the descriptions and processes that the guard leaves out
//	refusals.go    who has lately been refused, for 'rlfs locks' and the metrics
//	observer.go    what an observer, such as package auditor, is told and can ask
//	mirror.go      the same locks, held in the kernel on the backing file
//	databases.go   when package handover reserves a database for the mount
//	mandatory.go   checking reads and writes against the locks
//	backing.go     the same services, for a process that has joined the table itself
//
// # Invariants
//
//   - The tables are the only record of who holds what. Everything here can be made again from them
//     and from a few descriptors; see snapshot.go.
//   - A request on a file first waits for the releases of that file that were read before it. So a
//     lock is gone for the first request after the close that ends it.
//   - A lock is granted in the kernel before it is in the table, and the new holder gets its answer
//     only after the caches have been refreshed.
//   - Nothing here keeps a close, or a killed waiter, waiting for long on a stopped process.
//
// # Mutexes
//
// They are taken in this order. Of those on one line, at most one is held at a time.
//
//  1. sqliteGuard.mu, which is held across a whole unlock.
//  2. fileMirror.mu, backingLocks.mu, closingMark.mu. Each is held across calls into a table.
//  3. A place in Manager.sourceCalls, held across calls on the source.
//  4. file.mu, which is held across a call into a table only if that has a short time limit.
//  5. openFiles.mu, file.snapshotMu, closingMarks.mu, and the mutexes of packages recent, throttle and
//     refusals.
//
// The mutexes of package passthrough and its parts come after the fourth.
package locks
