package fusedev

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

// A lockCall is the lock request that a reader is answering.
type lockCall struct {
	turn   uint64
	in     fuse.LkIn
	out    reply
	asleep bool
}

func (r *reader) fallAsleep() {
	if r.asleep {
		return
	}
	r.markAsleep()
	r.sleepers.Add(1)
	awake.Add(-1)
	r.journal.sleeps(r.in.Unique)
	r.dropBuffers() // a waiter must not keep two megabytes
	r.crowd.noteWait()
	r.leaveTeam()
	r.handOver(r.turn)
}

// markAsleep lets an interrupt end the request at once, even one that has come already.
func (r *reader) markAsleep() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.asleep = true
	if r.interrupted && r.mayWait() {
		r.cancel()
	}
}

// mayWait reports whether the request is one for which programs expect EINTR.
func (c *lockCall) mayWait() bool { return c.in.Opcode == opSetLkW && c.in.Lk.Typ != unix.F_UNLCK }

// serveLock reports whether this goroutine still leads afterwards.
func (r *reader) serveLock(turn uint64, in *fuse.LkIn, crowded bool) bool {
	r.lockCall = lockCall{turn: turn, in: *in, out: reply{header: fuse.OutHeader{Unique: in.Unique}}}
	r.register()
	began := r.relay.begin(turn)
	if r.pace.slow(r.in.Opcode) {
		r.leaveTeam()
		r.relay.yield(turn)
	} else if crowded {
		r.growTeam()
	}
	if r.inTeam {
		r.relay.vacate(turn)
	}
	r.answerLock(began)
	r.unregister()
	if r.asleep {
		r.sleepers.Add(-1)
		awake.Add(1)
	}
	return r.finish(turn, r.in.Lk.Typ != unix.F_WRLCK)
}

func (r *reader) answerLock(began time.Duration) {
	in := &r.in
	var status fuse.Status
	var body uintptr
	if in.Opcode == opGetLk {
		status = r.locker.Query(r.ctx, in, &r.out.lock)
		body = unsafe.Sizeof(r.out.lock)
	} else {
		status = r.locker.Lock(r.ctx, in, in.Opcode == opSetLkW, r.sleeps)
	}
	if !r.asleep { // a wait says nothing of the source
		r.pace.note(in.Opcode, uptime()-began)
	}
	r.reply(&r.out, status, body)
	r.journal.finish(in.Unique)
}

func (r *reader) register() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.calls[r.in.Unique] = r
}

// unregister leaves the reader with a context that no interrupt has had.
func (r *reader) unregister() {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.calls, r.in.Unique)
	if r.interrupted {
		r.cancel()
		r.ctx, r.cancel = context.WithCancel(context.Background())
		r.interrupted = false
	}
}

func (c *Conn) reply(r *reply, status fuse.Status, body uintptr) {
	size := unsafe.Sizeof(r.header)
	if status.Ok() {
		size += body
	}
	r.header.Length = uint32(size)
	r.header.Status = errnoOf(status)
	c.replies.Add(1)
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(c.fd), uintptr(unsafe.Pointer(r)), size)
}

// interrupt needs no retry: a request is in calls before the next one is read.
// Requests other than locks are short, and run to their end.
func (c *Conn) interrupt(unique uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.calls[unique]
	if r == nil {
		return
	}
	r.interrupted = true
	if r.asleep && r.mayWait() {
		r.cancel()
	} else {
		// No program expects EINTR from a call that has no lock to wait for. It gets one
		// only if the call is stuck, so that it can still be killed.
		time.AfterFunc(time.Second, r.cancel)
	}
}
