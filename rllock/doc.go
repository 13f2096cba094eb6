// Package rllock locks byte ranges of files. A lock belongs to one descriptor
// of one process, so closing another descriptor of the file leaves it alone,
// and two Files in one process exclude each other.
//
// It needs no root, mount, daemon or cgo. The locks live in shared memory, and
// an uncontended lock makes no system call.
//
// # Who sees these locks
//
// Other users of this package do, and so do all programs on an rlfs mount,
// whether the file was opened through the mount or in its source. Programs that
// use kernel locks on a plain directory do only after [File.Mirror].
//
// On a mount the package works for any user and in any container: a File that
// cannot join the mount's tables locks through the mount, at the mount's speed.
// Dup and Fork then refuse a File that holds locks, with [errors.ErrUnsupported].
//
// On a plain directory, processes meet if they share /dev/shm and $RL_SHM_PREFIX
// (default "rl"). All users who may write a file share its table. Others, such as
// those who may only read it, need the same $RL_SHM_GROUP as everyone else.
//
// # Owners
//
// The owner of a lock is a [File], that is <pid, fd>. Goroutines that share a
// File are one owner and do not exclude each other: give each its own, from
// [Open] or [FromFile].
//
//   - A request is granted if and only if no incompatible overlapping lock has
//     another owner. It replaces what the File had in that range.
//   - [File.Dup], [File.Dup2], [Fork] and [ForkWith] make co-owners of the locks held then.
//     A co-owner is another owner: an upgrade fails beside one.
//   - Unlock, downgrade and Close act for the caller alone, and a downgrade
//     succeeds beside a co-owner.
//   - An owner ends with its descriptor: at Close, at exit, and at an exec other
//     than [Exec].
//
// # Waiting
//
// Waiters are served oldest first, take no thread each, and wake when their
// blocker unlocks, closes or dies. A stopped waiter is passed over. A wait that
// closes a cycle of two or more processes fails with EDEADLK; see
// [SetDeadlockDetection]. One that its context ends gives a [WaitError], which
// names the holder, as [File.Blocker] does.
//
// # Errors
//
// Errors are *os.PathError values that match an errno under errors.Is: EAGAIN,
// EDEADLK, EBADF, EINVAL and EOVERFLOW as for fcntl(2), and ENOLCK when the
// table is full, damaged or another user's. A closed File gives an error that
// matches both EBADF and os.ErrClosed. A refused request changes nothing.
package rllock
