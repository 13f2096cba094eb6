package fusedev

import (
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A reader is a goroutine that takes turns as leader and follower. It keeps what it needs from one
// request to the next, so that a lock request allocates nothing here.
type reader struct {
	conn *Conn
	buf  *buffers // nil while it follows, or waits for a lock
	lock lockRequest
	// yield is the method value r.beginLockWait, which would otherwise be made for each request.
	yield func()
}

// runReader is the life of a reader. It ends with the mount, or when there are enough followers.
func (c *Conn) runReader() {
	readers := awakeReaders.Add(1)
	defer awakeReaders.Add(-1)
	if c.ownsProcess {
		raiseMaxProcs(int(readers))
	}
	r := &reader{conn: c}
	r.yield = r.beginLockWait
	r.lock.renewContext()

	for {
		c.leadership.waitAsFollower()
		if c.leadership.tryLead() {
			r.lead()
		}
		r.releaseBuffers()
		if c.leadership.dismissed.Load() {
			c.leadership.dismissFollowers()
			return
		}
		if !c.leadership.tryFollow() {
			return
		}
	}
}

// lead serves requests for as long as this reader is the leader.
func (r *reader) lead() {
	c := r.conn
	// A new leader has answered nobody yet, so it has no reason to expect a request soon.
	var pollUntil time.Duration
	emptyReads := 0
	for {
		request, err := r.next()
		switch {
		case err == nil:
			stillLeads := r.dispatch(request)
			if !stillLeads {
				return
			}
			pollUntil = proc.Uptime() + c.poll
			emptyReads = 0
		case err != unix.EAGAIN:
			c.shutDown()
			return
		case proc.Uptime() >= pollUntil, c.leadership.armed.Load():
			// While the set is armed, polling would have each request wake a follower for nothing.
			c.leadership.resign()
			return
		default:
			// The client that was just answered may be waiting for this very CPU.
			if emptyReads%8 == 0 {
				_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
			}
			emptyReads++
		}
	}
}

// next returns a request. It fails with EAGAIN if there is none, and with ENODEV if the mount has ended.
func (r *reader) next() ([]byte, error) {
	c := r.conn
	if r.buf == nil {
		r.buf = c.buffers.get()
	}
	if c.leadership.replaying.Load() {
		if request := c.journal.NextReplay(r.buf.in); request != nil {
			return request, nil
		}
		c.leadership.replaying.Store(false)
	}

	buf := c.journal.Buffer(r.buf.in)
	for {
		// The read never blocks, so the scheduler need not hear of it.
		n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(c.fd), uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)))
		switch {
		case errno == 0 && int(n) >= InHeaderSize:
			c.replies.Load()
			return c.journal.Received(buf[:n], r.buf.in), nil
		case errno == unix.EAGAIN:
			return nil, unix.EAGAIN
		case errno == 0, errno == unix.ENODEV, errno == unix.ECONNABORTED:
			return nil, unix.ENODEV
		case errno != unix.EINTR && errno != unix.ENOENT:
			c.pauseAfter(errno)
		}
	}
}

// pauseAfter follows a read that failed though the mount is still there, as when memory is short.
// To end the mount instead would free the locks of programs that still rely on them.
func (c *Conn) pauseAfter(errno unix.Errno) {
	if c.errorLogs.Allow(time.Second) {
		c.log.Error("cannot read a request from /dev/fuse: trying again", "error", errno.Error())
	}
	time.Sleep(10 * time.Millisecond)
}

// dispatch serves one request, and reports whether the reader is still the leader afterwards.
func (r *reader) dispatch(request []byte) (stillLeads bool) {
	seq := r.conn.leadership.nextSequence()
	switch HeaderOf(request).Opcode {
	case OpInterrupt:
		r.conn.locks.interrupt(as[fuse.InterruptIn](request).Unique)
		return true
	case OpGetLk, OpSetLk, OpSetLkW:
		return r.serveLock(seq, as[fuse.LkIn](request))
	}
	return r.conn.serve(seq, request, r.buf)
}

func (r *reader) releaseBuffers() {
	if r.buf != nil {
		r.conn.buffers.put(r.buf)
		r.buf = nil
	}
}
