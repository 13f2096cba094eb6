// Package rllock locks byte ranges of files, among goroutines and processes
// alike. Closing another descriptor of the file leaves a lock alone.
//
//	guard, err := f.Acquire(ctx, 4096, 512)
//	if err != nil {
//		return err
//	}
//	defer guard.Release()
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
// Dup, Fork and Exec then refuse a File that holds locks or has Guards, with
// [errors.ErrUnsupported].
//
// On a plain directory, processes meet if they share /dev/shm and $RL_SHM_PREFIX
// (default "rl"). All users who may write a file share its table. Others, such as
// those who may only read it, need the same $RL_SHM_GROUP as everyone else.
//
// Processes with different /dev/shm, as in two containers with one volume, meet
// if the first to use the file has called Mirror. Otherwise the second gets
// ENOLCK.
//
// # Owners
//
// Each [Guard] is an owner, so goroutines can share a File. [File.AcquireAll] takes
// several ranges without a risk of deadlock. [OpenLocked] is for a file that its
// holders remove or replace.
//
// A [File] is an owner too, that is <pid, fd>, for the calls that follow fcntl:
// [File.Lock], [File.Unlock] and their kin. Goroutines that share a File do not
// exclude each other by those.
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
// blocker unlocks, closes or dies. A stopped waiter is passed over. A File's wait
// that closes a cycle of two or more processes fails with EDEADLK; see
// [SetDeadlockDetection]. A wait that its context ends gives a [WaitError], which
// names the holder, as [File.Blocker] does.
//
// While a process locks a file thousands of times a second, its blocked requests
// retry for some milliseconds before they become waiters. That is several times
// faster, and may serve them out of order. [File.SetFair] turns it off.
//
// # Errors
//
// Errors are *os.PathError values that match an errno under errors.Is: EAGAIN,
// EDEADLK, EBADF, EINVAL and EOVERFLOW as for fcntl(2), and ENOLCK when the
// table is full, damaged, another user's or another container's. A closed File
// gives an error that matches both EBADF and os.ErrClosed. A refused request
// changes nothing.
package rllock
