// Package fusedev is the daemon's end of /dev/fuse. It mounts, reads requests, has them answered,
// and sends the kernel notifications. go-fuse's ProtocolServer decodes every request but those for
// locks, which go straight to a [Locker].
//
// # Leader and followers
//
// Waking another thread costs more than most requests do. So one goroutine at a time, the leader,
// reads a request and answers it itself. The others, the followers, sleep in one epoll set. The
// leader gives up its role when an answer is going to take long: before a wait for a lock, before
// a sync, and before a kind of request that has lately been slow. A timer takes the role away from
// an answer that turns out slow without warning.
//
// # Invariants
//
//   - Requests are read one at a time. The Locker hears of a RELEASE before the next request is
//     read, which is what makes a lock gone for the first request after a close.
//   - No request waits to be read for much longer than twice watchdogDelay.
//   - A stalled source takes a bounded number of threads; see limiter.go.
//   - A lock request that waits can always be interrupted, so that its caller can be killed.
//
// # Mutexes
//
// Each limiter, the table of lock requests and the table of reads have one mutex. None is held
// while another is taken, or across a call out of this package.
package fusedev
