package fusedev

import (
	"cmp"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A relay passes the lead, which is the right to read the device, among goroutines.
//
// Followers sleep in one epoll set, and there is always one. Armed, the set wakes one of them at the
// next request. So giving up the lead costs a system call, and no thread wakes without work to do.
//
// Invariant: the lead is held, or the set is armed, or a reader is about to
// try for the lead. If that one has an answer to finish first, the watchdog runs.
type relay struct {
	device, epoll int
	watchdog      watchdog
	follow        func() // the life of a new follower, which begins with await
	lull          func() // runs when no answer has begun for a moment

	lead      atomic.Uint64 // the latest request's turn, with one of the states below
	armed     atomic.Bool
	backlog   atomic.Bool // there may be requests that the device does not show
	dismissed atomic.Bool
	followers atomic.Int32
	members   sync.WaitGroup
}

// The lead goes from vacant to reading, and then to answering and back for each request.
// Its holder can make it vacant at any time, and others only while it is answering.
const (
	vacant = iota // a bare turn
	reading
	answering
	stateMask = 3
	turnStep  = 4
)

const maxFollowers = 32

func (r *relay) open(device int) (err error) {
	r.device = device
	if r.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return os.NewSyscallError("epoll_create1", err)
	}
	if err = r.watchdog.open(); err != nil {
		_ = unix.Close(r.epoll)
		return err
	}
	err = cmp.Or(r.control(unix.EPOLL_CTL_ADD, device, unix.EPOLLONESHOT), r.control(unix.EPOLL_CTL_ADD, r.watchdog.fd, unix.EPOLLIN|unix.EPOLLET))
	if err != nil {
		r.close()
	}
	return os.NewSyscallError("epoll_ctl", err)
}

func (r *relay) close() { _, _ = unix.Close(r.epoll), unix.Close(r.watchdog.fd) }

func (r *relay) control(op, fd int, events uint32) error {
	return unix.EpollCtl(r.epoll, op, fd, &unix.EpollEvent{Fd: int32(fd), Events: events})
}

// start calls the first leader.
func (r *relay) start() {
	r.backlog.Store(true)
	r.arm()
	r.recruit()
}

func (r *relay) recruit() {
	r.followers.Add(1)
	r.members.Go(r.follow)
}

// take gets the lead if it is vacant.
func (r *relay) take() bool {
	for {
		now := r.lead.Load()
		if now&stateMask != vacant {
			return false
		}
		if r.lead.CompareAndSwap(now, now|reading) {
			return true
		}
	}
}

// contend tries to take the lead for about as long as a read keeps it.
func (r *relay) contend() bool {
	const aRead = 5 * time.Microsecond
	if r.take() {
		return true
	}
	for since := uptime(); uptime()-since < aRead; {
		if r.take() {
			return true
		}
	}
	return false
}

// nextTurn numbers the request that the leader has just read.
func (r *relay) nextTurn() uint64 { return r.lead.Add(turnStep) &^ stateMask }

// begin lets others take the lead from its holder, until finish. It returns the uptime.
func (r *relay) begin(turn uint64) time.Duration {
	r.lead.Store(turn | answering)
	return r.watchdog.putOff()
}

// finish reports whether the lead is still with that turn.
func (r *relay) finish(turn uint64) bool { return r.lead.CompareAndSwap(turn|answering, turn|reading) }

// vacate gives up the lead, if it is still with that turn, and calls nobody.
func (r *relay) vacate(turn uint64) { r.lead.CompareAndSwap(turn|answering, turn) }

// stepAside is vacate for a leader between requests.
func (r *relay) stepAside() { r.lead.And(^uint64(stateMask)) }

// yield makes sure that the next request does not wait for the answer to that turn.
func (r *relay) yield(turn uint64) {
	r.vacate(turn)
	if r.unattended() {
		r.arm()
	}
}

// unattended reports whether nobody leads, and nobody would be called.
func (r *relay) unattended() bool { return r.lead.Load()&stateMask == vacant && !r.armed.Load() }

// yieldLatest is yield for whichever turn is the latest.
func (r *relay) yieldLatest() { r.yield(r.lead.Load() &^ stateMask) }

func (r *relay) arm() {
	if r.armed.Load() || r.armed.Swap(true) {
		return
	}
	events := uint32(unix.EPOLLIN | unix.EPOLLONESHOT)
	if r.backlog.Load() {
		events |= unix.EPOLLOUT // which the device always is
	}
	_ = r.control(unix.EPOLL_CTL_MOD, r.device, events)
}

// join makes the caller a follower, unless there are enough.
func (r *relay) join() bool {
	for {
		if count := r.followers.Load(); count >= maxFollowers {
			return false
		} else if r.followers.CompareAndSwap(count, count+1) {
			return true
		}
	}
}

// await returns when a follower has been called, and is one no longer. Meanwhile it acts for the watchdog.
func (r *relay) await() {
	var events [1]unix.EpollEvent
	for {
		if n, _ := unix.EpollWait(r.epoll, events[:], -1); n <= 0 {
			continue
		}
		if int(events[0].Fd) == r.device {
			break
		}
		r.yieldLatest()
		r.lull()
	}
	r.armed.Store(false)
	if r.followers.Add(-1) == 0 && !r.dismissed.Load() {
		r.recruit()
	}
}

// dismiss calls every follower, now and later. Each repeats it, since a late arm may have undone it.
func (r *relay) dismiss() {
	r.dismissed.Store(true)
	_ = r.control(unix.EPOLL_CTL_MOD, r.device, unix.EPOLLIN|unix.EPOLLOUT)
}
