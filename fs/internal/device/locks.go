package device

import (
	"context"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

type reply struct {
	header fuse.OutHeader
	lock   fuse.LkOut
}

type interruptible struct {
	cancel context.CancelFunc
	waits  bool
}

// A reader is what a goroutine keeps from one request to the next. It needs only one
// context: an interrupt is read by another reader, and this one then ends with its request.
type reader struct {
	*Conn
	buf    *buffers // nil once another reader has taken over from a lock request
	ctx    context.Context
	cancel context.CancelFunc
	sleeps func() // fallAsleep, bound once

	// These are of the lock request under way.
	turn   uint64
	in     fuse.LkIn
	out    reply
	asleep bool
}

func (r *reader) dropBuffers() {
	if r.buf != nil {
		r.giveBack(r.buf)
		r.buf = nil
	}
}

// leave gives up the reading. A waiter must not keep two megabytes.
func (r *reader) leave() {
	r.dropBuffers()
	r.yield(r.turn)
}

func (r *reader) fallAsleep() {
	if !r.asleep {
		r.asleep = true
		r.sleepers.Add(1)
		r.journal.sleeps(r.in.Unique)
		r.leave()
	}
}

// serveLock reports whether this goroutine is still the reader.
func (r *reader) serveLock(turn uint64, in *fuse.LkIn) bool {
	r.turn, r.in, r.out = turn, *in, reply{header: fuse.OutHeader{Unique: in.Unique}}
	in = &r.in
	r.mu.Lock()
	r.calls[in.Unique] = interruptible{r.cancel, in.Opcode == opSetLkW && in.Lk.Typ != unix.F_UNLCK}
	r.mu.Unlock()
	r.serving.Store(turn)
	if r.pace.slow(in.Opcode) {
		r.leave()
	}
	var status fuse.Status
	var body uintptr
	began := uptime()
	if in.Opcode == opGetLk {
		status, body = r.locker.Query(r.ctx, in, &r.out.lock), unsafe.Sizeof(r.out.lock)
	} else {
		status = r.locker.Lock(r.ctx, in, in.Opcode == opSetLkW, r.sleeps)
	}
	if !r.asleep { // a wait says nothing of the source
		r.pace.note(in.Opcode, began)
	}
	r.reply(&r.out, status, body)
	r.journal.finish(in.Unique)
	if r.asleep {
		r.sleepers.Add(-1)
	}
	r.mu.Lock()
	delete(r.calls, in.Unique)
	r.mu.Unlock()
	return r.finish(turn, in.Lk.Typ != unix.F_WRLCK)
}

func (c *Conn) reply(r *reply, status fuse.Status, body uintptr) {
	size := unsafe.Sizeof(r.header)
	if status.Ok() {
		size += body
	}
	r.header.Length, r.header.Status = uint32(size), errnoOf(status)
	c.replies.Add(1)
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(c.fd), uintptr(unsafe.Pointer(r)), size)
}

// interrupt needs no retry: a request is in calls before the next one is read.
// Requests other than locks are short, and run to their end.
func (c *Conn) interrupt(unique uint64) {
	c.mu.Lock()
	call, found := c.calls[unique]
	c.mu.Unlock()
	if call.waits {
		call.cancel()
	} else if found {
		// No program expects EINTR from a call that does not wait. It gets one
		// only if the call is stuck, so that it can still be killed.
		time.AfterFunc(time.Second, call.cancel)
	}
}
