package fusedev

import (
	"context"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A reader is a goroutine of the relay, with what it keeps from one request to the next.
type reader struct {
	*Conn
	buf    *buffers // nil while it follows, or waits for a lock
	sleeps func()   // fallAsleep, bound once
	inTeam bool     // see crowd.go
	lockCall

	// Conn.mu guards changes to these.
	ctx         context.Context
	cancel      context.CancelFunc
	interrupted bool
}

// runReader is the life of a reader, which begins with one way to try for the lead.
func (c *Conn) runReader(first func(*reader) (leads bool)) {
	// Only a server with a journal has its process to itself.
	if readers := awake.Add(1); c.journal != nil {
		allowFor(readers)
	}
	defer awake.Add(-1)
	r := &reader{Conn: c}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	r.sleeps = r.fallAsleep
	defer func() { r.cancel() }()
	for step := first; step != nil; step = r.standBy() {
		r.lockCall = lockCall{}
		if step(r) {
			r.lead()
		}
		r.leaveTeam()
		r.dropBuffers()
	}
}

// standBy returns how the reader is to try for the lead next, or nil if it is to end.
func (r *reader) standBy() func(*reader) bool {
	switch {
	case r.relay.dismissed.Load():
		r.relay.dismiss()
	case r.asleep && r.rest():
		return (*reader).succeed
	case !r.asleep && r.relay.join():
		return (*reader).follow
	}
	return nil
}

func (r *reader) succeed() bool { return r.relay.take() }

// follow waits to be called, and reports whether the reader then gets the lead.
func (r *reader) follow() bool {
	r.relay.await()
	if r.crowd.wanted.Load() {
		r.joinTeam()
		r.crowd.wanted.Store(false)
	}
	if r.inTeam {
		return r.regainLead()
	}
	return r.relay.contend()
}

// lead serves for as long as this reader has the lead.
func (r *reader) lead() {
	// A new leader has answered nobody yet, so no request is about to come.
	var pollUntil time.Duration
	for leads, misses := true, 0; leads; {
		request, err := r.next()
		switch {
		case err == nil:
			leads = r.dispatch(request, misses == 0) || r.inTeam && r.regainLead()
			pollUntil = uptime() + r.poll
			misses = 0
		case err != unix.EAGAIN:
			r.end()
			return
		case uptime() >= pollUntil || r.relay.armed.Load(): // while it is armed, each request would wake a follower for nothing
			r.relay.stepAside()
			r.relay.arm()
			return
		default:
			leads = r.pause(misses)
			misses++
		}
	}
}

// pause comes between polls, since the client that was just answered may
// be waiting for this very CPU. It reports whether the reader still leads.
func (r *reader) pause(misses int) bool {
	if r.inTeam {
		r.relay.stepAside()
		yieldCPU()
		return r.regainLead()
	}
	if misses%8 == 0 {
		yieldCPU()
	}
	return true
}

func yieldCPU() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

// next returns a request, in the reader's own buffer or in one of the
// journal's. It fails with EAGAIN if there is none, and otherwise if the mount has ended.
func (r *reader) next() ([]byte, error) {
	if r.buf == nil {
		r.buf = r.borrow()
	}
	if r.relay.backlog.Load() {
		if request := r.nextReplay(r.buf.in); request != nil {
			return request, nil
		}
		r.relay.backlog.Store(false)
	}
	for buf := r.journal.space(r.buf.in); ; {
		n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(r.fd), uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)))
		switch {
		case errno == 0 && int(n) >= inHeaderSize:
			r.replies.Load()
			return r.journal.take(buf[:n], r.buf.in), nil
		case errno == unix.EAGAIN:
			return nil, unix.EAGAIN
		case errno == 0 || errno == unix.ENODEV || errno == unix.ECONNABORTED:
			return nil, unix.ENODEV
		case errno != unix.EINTR && errno != unix.ENOENT:
			r.pauseAfter(errno)
		}
	}
}

// pauseAfter follows a read that failed though the mount is still there, as when memory is short.
// To end the mount instead would free the locks of programs that still rely on them.
func (c *Conn) pauseAfter(errno unix.Errno) {
	now := time.Now().Unix()
	if c.lastComplaint.Swap(now) != now {
		c.log.Error("cannot read a request from /dev/fuse: trying again", "error", errno.Error())
	}
	time.Sleep(10 * time.Millisecond)
}

// dispatch reports whether the reader still leads afterwards. queued says that the request was there at the first look.
func (r *reader) dispatch(request []byte, queued bool) bool {
	turn := r.relay.nextTurn()
	header := headerOf(request)
	switch header.Opcode {
	case opInterrupt:
		r.interrupt((*fuse.InterruptIn)(unsafe.Pointer(header)).Unique)
		return true
	case opGetLk, opSetLk, opSetLkW:
		return r.serveLock(turn, (*fuse.LkIn)(unsafe.Pointer(header)), r.crowd.note(header.NodeId, queued))
	}
	r.crowd.noteOther()
	r.leaveTeam()
	return r.serve(turn, request, r.buf)
}

func (r *reader) dropBuffers() {
	if r.buf != nil {
		r.giveBack(r.buf)
		r.buf = nil
	}
}
