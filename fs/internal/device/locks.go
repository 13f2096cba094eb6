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

type lockCall struct {
	in fuse.LkIn
	reply
	yielded bool
}

func (c *Conn) serveLock(turn uint64, call *lockCall) bool {
	unique := call.in.Unique
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	c.mu.Lock()
	c.calls[unique] = interruptible{cancel, call.in.Opcode == opSetLkW && call.in.Lk.Typ != unix.F_UNLCK}
	c.mu.Unlock()
	yield := func() {
		if !call.yielded {
			call.yielded = true
			c.sleepers.Add(1)
			c.journal.sleeps(unique)
			c.yield(turn)
		}
	}
	c.serving.Store(turn)
	if c.pace.slow(call.in.Opcode) {
		c.yield(turn)
	}
	call.header.Unique = unique
	var status fuse.Status
	var body uintptr
	began := time.Now()
	if call.in.Opcode == opGetLk {
		status, body = c.locker.Query(ctx, &call.in, &call.lock), unsafe.Sizeof(call.lock)
	} else {
		status = c.locker.Lock(ctx, &call.in, call.in.Opcode == opSetLkW, yield)
	}
	if !call.yielded { // a wait says nothing of the source
		c.pace.note(call.in.Opcode, began)
	}
	c.reply(&call.reply, status, body)
	c.journal.finish(unique)
	if call.yielded {
		c.sleepers.Add(-1)
	}
	c.mu.Lock()
	delete(c.calls, unique)
	c.mu.Unlock()
	return c.finish(turn, call.in.Lk.Typ != unix.F_WRLCK)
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
