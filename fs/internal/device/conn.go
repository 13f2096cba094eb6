package device

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Locker answers the lock requests. ctx ends when the caller is interrupted.
// Lock calls yield before it sleeps.
type Locker interface {
	Query(ctx context.Context, in *fuse.LkIn, out *fuse.LkOut) fuse.Status
	Lock(ctx context.Context, in *fuse.LkIn, wait bool, yield func()) fuse.Status
	// Releasing announces a RELEASE before any later request is read. It must not block.
	Releasing(fh uint64)
}

// Conn serves one mount.
//
// One goroutine at a time is the reader. It answers each request itself, since
// waking another thread costs more than most requests do. When an answer is
// going to take long, as those of its kind have lately, or the watchdog finds that it has, another goroutine
// becomes the reader, and the old one stops after its reply.
type Conn struct {
	fd     int
	proto  *fuse.ProtocolServer
	locker Locker
	poll   time.Duration
	// journal is nil unless another server may have to take over.
	journal *Journal

	// Only the reader uses these.
	turn       uint64
	lastThread uint32

	serving        atomic.Uint64 // the turn that the reader is answering, or 0
	idle           atomic.Bool   // the reader is asleep in the kernel
	parked         atomic.Bool   // so is the watchdog
	rouse          chan struct{}
	crew           crew
	sleepers       atomic.Int32 // lock requests that have yielded
	buffers        chan *buffers
	looks, changes *lane
	pace           pace
	gate           gate
	// replies rises before each reply and is read after each request. A request
	// often relies on an earlier reply, and Go cannot see that order in the kernel.
	replies atomic.Uint64

	mu    sync.Mutex
	calls map[uint64]interruptible // lock requests under way
	reads map[uint64]pendingRead   // by turn

	ready chan struct{}
	done  chan struct{}
}

// NewConn takes over a descriptor from Mount. After each answer the reader
// polls for that long before it sleeps.
func NewConn(fd int, poll time.Duration) *Conn {
	if runtime.NumCPU() == 1 || runtime.GOMAXPROCS(0) == 1 {
		poll = 0
	}
	return &Conn{
		fd: fd, poll: poll, rouse: make(chan struct{}, 1), crew: crew{jobs: make(chan func())}, buffers: make(chan *buffers, busyBuffers),
		looks: newLane(), changes: newLane(),
		calls: map[uint64]interruptible{}, reads: map[uint64]pendingRead{},
		ready: make(chan struct{}), done: make(chan struct{}),
	}
}

// Start begins to serve, and reports whether the kernel's greeting was answered. journal may be nil.
func (c *Conn) Start(fs fuse.RawFileSystem, options *fuse.MountOptions, locker Locker, journal *Journal) bool {
	c.proto, c.locker, c.journal = fuse.NewProtocolServer(fs, options), locker, journal
	if greeting := journal.greeting(); greeting != nil {
		c.proto.HandleRequest([][]byte{greeting}, [][]byte{make([]byte, page)})
		close(c.ready)
	}
	_ = unix.SetNonblock(c.fd, true)
	c.enlist(c.read)
	go c.watch()
	select {
	case <-c.ready:
		return true
	case <-c.done:
		return false
	}
}

// Wait returns when the mount has ended and every request is finished.
func (c *Conn) Wait() {
	<-c.done
	c.crew.members.Wait()
}

// Close closes the descriptor.
func (c *Conn) Close() {
	c.trimBuffers(0)
	_ = unix.Close(c.fd)
}

func (c *Conn) read() {
	r := &reader{Conn: c, buf: c.borrow()}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	r.sleeps = r.fallAsleep
	defer r.cancel()
	defer r.dropBuffers()
	// A new reader has answered nobody yet, so no request is about to come.
	for poll, reading := time.Duration(0), true; reading; poll = c.poll {
		request := c.next(r.buf.in, poll)
		if request == nil {
			r.dropBuffers()
			c.end()
			return
		}
		c.turn++
		switch header := headerOf(request); header.Opcode {
		case opInterrupt:
			c.interrupt((*fuse.InterruptIn)(unsafe.Pointer(header)).Unique)
		case opGetLk, opSetLk, opSetLkW:
			reading = r.serveLock(c.turn, (*fuse.LkIn)(unsafe.Pointer(header)))
		default:
			reading = c.serve(c.turn, request, r.buf)
		}
	}
}

func (c *Conn) end() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, call := range c.calls {
		call.cancel()
	}
	close(c.done)
}

// next returns a request, in the reader's own buffer or in one of the journal's, or nil when the mount has ended.
func (c *Conn) next(own []byte, poll time.Duration) []byte {
	if request := c.nextReplay(own); request != nil {
		return request
	}
	buf := c.journal.space(own)
	for since, tries := uptime(), 1; ; tries++ {
		n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(c.fd), uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)))
		switch {
		case errno == 0 && int(n) >= inHeaderSize:
			c.replies.Load()
			return c.journal.take(buf[:n], own)
		case errno != unix.EAGAIN && errno != unix.EINTR && errno != unix.ENOENT:
			return nil
		case uptime()-since >= poll:
			c.sleep()
		case tries%8 == 1:
			// The client that was just answered may be waiting for this very CPU.
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		}
	}
}

func (c *Conn) sleep() {
	c.idle.Store(true)
	_, _ = unix.Poll([]unix.PollFd{{Fd: int32(c.fd), Events: unix.POLLIN}}, -1)
	c.idle.Store(false)
	if c.parked.Load() {
		select {
		case c.rouse <- struct{}{}:
		default:
		}
	}
}

// yield makes another goroutine the reader, if turn is still being answered by the reader.
func (c *Conn) yield(turn uint64) {
	if c.serving.CompareAndSwap(turn, 0) {
		c.enlist(c.read)
	}
}

// Yield is yield for whichever request the reader is answering.
func (c *Conn) Yield() {
	if turn := c.serving.Load(); turn != 0 {
		c.yield(turn)
	}
}

// watch replaces a reader that has been at one request for a millisecond or two.
func (c *Conn) watch() {
	for last, quiet := uint64(0), 0; ; {
		time.Sleep(time.Millisecond)
		turn := c.serving.Load()
		if turn != 0 && turn == last {
			c.yield(turn)
		}
		if last, quiet = turn, quiet+1; !c.idle.Load() {
			quiet = 0
		}
		if c.parked.Store(quiet > 2); quiet > 2 && c.idle.Load() {
			c.trimBuffers(idleBuffers)
			select {
			case <-c.rouse:
			case <-c.done:
			}
			c.parked.Store(false)
			quiet = 0
		}
		select {
		case <-c.done:
			return
		default:
		}
	}
}

// serve answers a request through go-fuse, and reports whether this goroutine is still the reader.
func (c *Conn) serve(turn uint64, request []byte, buf *buffers) bool {
	header := headerOf(request)
	opcode, unique, node, lane := header.Opcode, header.Unique, header.NodeId, c.laneOf(header.Opcode)
	if c.hold(turn, request) {
		return true
	} else if lane != nil && !lane.enter(node, request) {
		c.journal.parked(unique)
		return true
	}
	slow := opcode == opFsync || opcode == opFsyncDir || opcode == opFallocate || opcode == opCopyFileRange
	switch opcode {
	case opRelease:
		c.locker.Releasing((*fuse.ReleaseIn)(unsafe.Pointer(header)).Fh)
	case opRead, opWrite: // several threads that move data are served side by side
		slow, c.lastThread = header.Pid != c.lastThread, header.Pid
	}
	c.answer(turn, request, buf.out, func() {
		c.serving.Store(turn)
		if slow || c.pace.slow(opcode) {
			c.yield(turn)
		}
	})
	for lane != nil {
		next := lane.leave(node)
		if next == nil {
			break
		}
		c.yield(turn)
		node = headerOf(next).NodeId
		c.answer(turn, buf.in[:copy(buf.in, next)], buf.out, func() {})
	}
	if opcode == opInit {
		close(c.ready)
	}
	return c.finish(turn, opcode == opFlush || opcode == opRelease)
}

// answer calls begun once a later request may be read.
func (c *Conn) answer(turn uint64, request, out []byte, begun func()) {
	header := headerOf(request)
	unique := header.Unique
	if header.Opcode == opRead {
		defer c.noteRead(turn, (*fuse.ReadIn)(unsafe.Pointer(header)).Fh)()
	}
	begun()
	if header.Opcode == opFlush {
		c.awaitReads(turn, (*fuse.FlushIn)(unsafe.Pointer(header)).Fh)
	}
	began := uptime()
	size, status := c.proto.HandleRequest([][]byte{request}, [][]byte{out})
	c.pace.note(header.Opcode, began)
	head := (*fuse.OutHeader)(unsafe.Pointer(&out[0]))
	if size > 0 && status.Ok() && head.Status != 0 {
		status = fuse.Status(-head.Status)
	}
	if !status.Ok() {
		*head, size = fuse.OutHeader{Length: uint32(outHeaderSize), Status: errnoOf(status), Unique: unique}, outHeaderSize
	}
	c.gate.uncache(header, out[:size])
	c.journal.answering(request, out[:size])
	if size > 0 {
		c.send(out[:size])
	}
	c.journal.finish(unique)
}

func (c *Conn) send(reply []byte) {
	c.replies.Add(1)
	_, _ = unix.Write(c.fd, reply)
}

func errnoOf(status fuse.Status) int32 {
	if status < 0 || status >= 512 {
		status = fuse.EIO // the kernel would drop the reply, and the caller would wait for good
	}
	return -int32(status)
}

func (c *Conn) finish(turn uint64, mayWake bool) (reader bool) {
	reader = c.serving.CompareAndSwap(turn, 0)
	if reader && mayWake && c.sleepers.Load() > 0 {
		runtime.Gosched() // a waiter that was just woken is queued behind this goroutine
	}
	return reader
}
