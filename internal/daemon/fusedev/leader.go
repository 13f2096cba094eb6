package fusedev

import (
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// leadership passes the leader's role, which is the right to read the device, among the readers.
//
// Followers sleep in one epoll set, and there is always at least one. While the set is armed, it
// wakes one of them at the next request. So giving up the role costs one system call, and no thread
// wakes without work to do.
//
// Invariant: some reader leads, or the set is armed, or a follower has woken and is about to try
// for the role. If the leader has an answer to finish first, the watchdog is running.
type leadership struct {
	device, epoll int
	watchdog      watchdog
	startFollower func() // starts a goroutine whose first step is waitAsFollower
	onIdle        func() // runs when no answer has begun for a moment

	// state is the latest request's sequence number, plus vacant, reading or answering.
	state     atomic.Uint64
	armed     atomic.Bool
	replaying atomic.Bool // the journal may have requests, which the device does not show
	dismissed atomic.Bool
	followers atomic.Int32
}

// A sequence numbers a request in the order of reading. Its bits in stateMask are 0, so that it
// shares a word with the state. A reader whose answer was slow can so tell that others have led since.
type sequence uint64

// The role goes from vacant to reading, and then to answering and back for each request. The leader
// can make it vacant at any time. Others can do so only while it is answering.
const (
	vacant    = 0
	reading   = 1
	answering = 2

	stateMask    = 3
	sequenceStep = 4
)

// maxFollowers bounds the readers that stay, each with a thread, after a burst of slow requests.
const maxFollowers = 32

// open makes the epoll set, which has the device and the watchdog.
func (l *leadership) open(device int) (err error) {
	l.device = device
	l.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return os.NewSyscallError("epoll_create1", err)
	}
	if err := l.watchdog.open(); err != nil {
		_ = unix.Close(l.epoll)
		return err
	}
	err = l.control(unix.EPOLL_CTL_ADD, device, unix.EPOLLONESHOT)
	if err == nil {
		err = l.control(unix.EPOLL_CTL_ADD, l.watchdog.fd, unix.EPOLLIN|unix.EPOLLET)
	}
	if err != nil {
		l.close()
	}
	return os.NewSyscallError("epoll_ctl", err)
}

func (l *leadership) close() {
	_ = unix.Close(l.epoll)
	_ = unix.Close(l.watchdog.fd)
}

func (l *leadership) control(op, fd int, events uint32) error {
	return unix.EpollCtl(l.epoll, op, fd, &unix.EpollEvent{Fd: int32(fd), Events: events})
}

// start adds the first follower, which wakes at once.
func (l *leadership) start() {
	l.replaying.Store(true)
	l.arm()
	l.addFollower()
}

func (l *leadership) addFollower() {
	l.followers.Add(1)
	l.startFollower()
}

// tryLead makes the caller the leader if the role is vacant.
func (l *leadership) tryLead() bool {
	for {
		state := l.state.Load()
		if state&stateMask != vacant {
			return false
		}
		if l.state.CompareAndSwap(state, state|reading) {
			return true
		}
	}
}

// nextSequence numbers the request that the leader has just read.
func (l *leadership) nextSequence() sequence { return sequence(l.state.Add(sequenceStep) &^ stateMask) }

// beginAnswer lets others take the role from the leader, until endAnswer.
func (l *leadership) beginAnswer(seq sequence) {
	l.state.Store(uint64(seq) | answering)
	l.watchdog.putOff()
}

// endAnswer reports whether the reader of that request is still the leader.
func (l *leadership) endAnswer(seq sequence) (stillLeads bool) {
	return l.state.CompareAndSwap(uint64(seq)|answering, uint64(seq)|reading)
}

// yield makes sure that the next request does not wait for the answer to that one.
func (l *leadership) yield(seq sequence) {
	l.state.CompareAndSwap(uint64(seq)|answering, uint64(seq)|vacant)
	if l.state.Load()&stateMask == vacant {
		l.arm()
	}
}

// yieldLatest is yield for whichever request is the latest.
func (l *leadership) yieldLatest() { l.yield(sequence(l.state.Load() &^ stateMask)) }

// resign is how the leader gives up the role between requests.
func (l *leadership) resign() {
	l.state.And(^uint64(stateMask))
	l.arm()
}

// arm has the epoll set wake one follower at the next request.
func (l *leadership) arm() {
	wasArmed := l.armed.Swap(true)
	if wasArmed {
		return
	}
	events := uint32(unix.EPOLLIN | unix.EPOLLONESHOT)
	if l.replaying.Load() {
		events |= unix.EPOLLOUT // the device is always writable, so a follower wakes at once
	}
	_ = l.control(unix.EPOLL_CTL_MOD, l.device, events) // changing an entry allocates nothing
}

// tryFollow counts the caller as a follower again, unless there are enough.
func (l *leadership) tryFollow() bool {
	for {
		count := l.followers.Load()
		if count >= maxFollowers {
			return false
		}
		if l.followers.CompareAndSwap(count, count+1) {
			return true
		}
	}
}

// waitAsFollower returns when there is a request to read. The caller is then a follower no longer.
// Meanwhile it is the one that acts when the watchdog expires.
func (l *leadership) waitAsFollower() {
	var events [1]unix.EpollEvent
	for {
		n, _ := unix.EpollWait(l.epoll, events[:], -1) // the only error is EINTR
		if n <= 0 {
			continue
		}
		if int(events[0].Fd) == l.device {
			break
		}
		l.yieldLatest()
		l.onIdle()
	}
	l.armed.Store(false)
	left := l.followers.Add(-1)
	if left == 0 && !l.dismissed.Load() {
		l.addFollower()
	}
}

// dismissFollowers wakes every follower, now and later. Each reader repeats it as it ends, since a
// late arm may have undone it.
func (l *leadership) dismissFollowers() {
	l.dismissed.Store(true)
	_ = l.control(unix.EPOLL_CTL_MOD, l.device, unix.EPOLLIN|unix.EPOLLOUT)
}
