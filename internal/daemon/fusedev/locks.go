package fusedev

import (
	"context"
	"sync"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// Lock requests bypass go-fuse. They are the ones that have to be fast, and the only ones that
// wait for long, and so the only ones that heed the kernel's interrupts.

// A lockRequest is the lock request that a reader is answering.
type lockRequest struct {
	seq     sequence
	in      fuse.LkIn // a copy, since a waiter gives up its buffers
	decoded locks.Request
	reply   lockReply

	// lockRequests.mu guards changes to these while the request is registered.
	ctx         context.Context
	cancel      context.CancelFunc
	asleep      bool
	interrupted bool
}

type lockReply struct {
	header fuse.OutHeader
	lock   fuse.LkOut // only in the reply to a query
}

func (l *lockRequest) renewContext() { l.ctx, l.cancel = context.WithCancel(context.Background()) }

// expectsEINTR reports whether the request is one for which programs are ready to get EINTR.
func (l *lockRequest) expectsEINTR() bool {
	return l.in.Opcode == OpSetLkW && l.in.Lk.Typ != unix.F_UNLCK
}

// serveLock answers a lock request, and reports whether the reader is still the leader afterwards.
func (r *reader) serveLock(seq sequence, in *fuse.LkIn) (stillLeads bool) {
	c := r.conn
	request := &r.lock
	request.seq = seq
	request.in = *in
	request.asleep = false
	in = &request.in

	// The request is registered before the next one can be read, which may be its interrupt.
	c.locks.register(request)
	c.leadership.beginAnswer(seq)
	if c.latency.isSlow(in.Opcode) {
		c.leadership.yield(seq)
	}
	r.answerLock()
	c.locks.unregister(request)

	if request.asleep {
		c.sleepers.Add(-1)
		awakeReaders.Add(1)
	}
	if in.Lk.Typ != unix.F_WRLCK {
		c.letWokenWaiterRun()
	}
	return c.leadership.endAnswer(seq)
}

// answerLock has the Locker carry out the reader's request, and sends the reply.
func (r *reader) answerLock() {
	c := r.conn
	in := &r.lock.in
	reply := &r.lock.reply

	began := proc.Uptime()
	r.lock.decoded = decodeLock(in)
	var errno unix.Errno
	if in.Opcode == OpGetLk {
		var blocker *table.Lock
		blocker, errno = c.locker.Query(r.lock.ctx, &r.lock.decoded)
		reply.lock.Lk = encodeBlocker(blocker)
	} else {
		errno = c.locker.Lock(r.lock.ctx, &r.lock.decoded, r.yield)
	}
	status := fuse.Status(errno)
	// The length of a wait says nothing of how slow the source is.
	if !r.lock.asleep {
		c.latency.record(in.Opcode, proc.Uptime()-began)
	}

	size := unsafe.Sizeof(reply.header)
	if in.Opcode == OpGetLk && status.Ok() {
		size += unsafe.Sizeof(reply.lock)
	}
	reply.header = fuse.OutHeader{Length: uint32(size), Status: errnoOf(status), Unique: in.Unique}
	c.replies.Add(1)
	// This is Conn.Send without the scheduler's bookkeeping. So short a write never blocks.
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(c.fd), uintptr(unsafe.Pointer(reply)), size)
	c.journal.Replied(in.Unique)
}

func decodeLock(in *fuse.LkIn) locks.Request {
	return locks.Request{
		Unique: in.Unique, Handle: in.Fh, LockOwner: in.Owner, PID: int(in.Lk.Pid), Thread: int(in.Pid), UID: in.Uid,
		Range: table.Range{Start: int64(in.Lk.Start), End: int64(in.Lk.End)}, Type: table.Type(in.Lk.Typ),
		Flock: in.LkFlags&fuse.LK_FLOCK != 0, Wait: in.Opcode == OpSetLkW,
	}
}

// encodeBlocker takes nil for a range that is free.
func encodeBlocker(l *table.Lock) fuse.FileLock {
	if l == nil {
		return fuse.FileLock{Typ: unix.F_UNLCK}
	}
	return fuse.FileLock{Start: uint64(l.Start), End: uint64(l.End), Typ: uint32(l.Type), Pid: uint32(l.PID)}
}

// beginLockWait is the yield that the Locker calls before it sleeps. Later calls for the same
// request do nothing.
func (r *reader) beginLockWait() {
	c := r.conn
	if r.lock.asleep {
		return
	}
	c.locks.markAsleep(&r.lock)
	c.sleepers.Add(1)
	awakeReaders.Add(-1)
	c.journal.Sleeping(r.lock.in.Unique)
	r.releaseBuffers() // thousands of waiters must not keep two megabytes each
	c.leadership.yield(r.lock.seq)
}

// lockRequests has the lock requests that are under way, so that an interrupt can find its own.
type lockRequests struct {
	mu       sync.Mutex // guards byUnique, and part of each request in it
	byUnique map[uint64]*lockRequest
}

func (t *lockRequests) register(request *lockRequest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byUnique == nil {
		t.byUnique = map[uint64]*lockRequest{}
	}
	t.byUnique[request.in.Unique] = request
}

// unregister leaves the request with a context that no interrupt has reached, for its next use.
func (t *lockRequests) unregister(request *lockRequest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byUnique, request.in.Unique)
	if request.interrupted {
		request.cancel()
		request.renewContext()
		request.interrupted = false
	}
}

// markAsleep lets an interrupt end the request at once, even one that has come already.
func (t *lockRequests) markAsleep(request *lockRequest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	request.asleep = true
	if request.interrupted && request.expectsEINTR() {
		request.cancel()
	}
}

// interrupt handles the kernel's word that a request's caller has got a signal. Requests other
// than those for locks are short, and run to their end.
func (t *lockRequests) interrupt(unique uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	request := t.byUnique[unique]
	if request == nil {
		return
	}
	request.interrupted = true
	if request.asleep && request.expectsEINTR() {
		request.cancel()
		return
	}
	// No program expects EINTR from a call that has no lock to wait for. It gets one only if the
	// call is stuck, so that it can still be killed.
	time.AfterFunc(time.Second, request.cancel)
}

func (t *lockRequests) cancelAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, request := range t.byUnique {
		request.cancel()
	}
}
