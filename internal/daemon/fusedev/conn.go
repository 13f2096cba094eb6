package fusedev

import (
	"context"
	"log/slog"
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
// One goroutine at a time, the leader, reads requests. It answers each itself, since waking another
// thread costs more than most requests do. It gives up the lead when an answer is going to
// take long, as those of its kind have lately, or the watchdog finds that it has.
type Conn struct {
	fd     int
	proto  *fuse.ProtocolServer
	locker Locker
	poll   time.Duration
	log    *slog.Logger
	// journal is nil unless another server may have to take over.
	journal *Journal

	relay           relay
	reserve         reserve
	crowd           crowd
	lastThread      uint32       // that moved data; only the leader uses it
	sleepers        atomic.Int32 // readers that wait for a lock
	buffers         chan *buffers
	lanes           lanes
	pace, transfers pace
	gate            gate
	offered         atomic.Uint64 // the features that the kernel has named in its greeting
	postponed       atomic.Int32  // requests that wait to be served again
	lastComplaint   atomic.Int64  // when a failed read was last logged, in Unix seconds
	// replies rises before each reply and is read after each request. A request
	// often relies on an earlier reply, and Go cannot see that order in the kernel.
	replies atomic.Uint64

	mu    sync.Mutex
	calls map[uint64]*reader     // lock requests under way
	reads map[uint64]pendingRead // by turn

	ready chan struct{}
	done  chan struct{}
}

// NewConn takes over a descriptor from Mount, unless it fails. After each answer the leader
// polls for that long before it sleeps.
func NewConn(fd int, poll time.Duration, log *slog.Logger) (*Conn, error) {
	if processors == 1 {
		poll = 0
	}
	c := &Conn{
		fd: fd, poll: poll, log: log, buffers: make(chan *buffers, busyBuffers),
		lanes: newLanes(),
		pace:  pace{limit: slowRequest}, transfers: pace{limit: slowTransfer},
		calls: map[uint64]*reader{}, reads: map[uint64]pendingRead{},
		ready: make(chan struct{}), done: make(chan struct{}),
	}
	if poll > 0 {
		c.crowd.limit = int32(min(processors, maxTeam))
	}
	c.reserve.calls = make(chan struct{})
	c.relay.follow = func() { c.runReader((*reader).follow) }
	c.relay.lull = func() { c.trimBuffers(idleBuffers) }
	return c, c.relay.open(fd)
}

// Start begins to serve, and reports whether the kernel's greeting was answered. journal may be nil.
func (c *Conn) Start(fs fuse.RawFileSystem, options *fuse.MountOptions, locker Locker, journal *Journal) bool {
	c.proto = fuse.NewProtocolServer(fs, options)
	c.locker = locker
	c.journal = journal
	if greeting := journal.greeting(); greeting != nil {
		c.noteGreeting(greeting)
		c.proto.HandleRequest([][]byte{greeting}, [][]byte{make([]byte, page)})
		close(c.ready)
	}
	_ = unix.SetNonblock(c.fd, true)
	c.relay.start()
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
	c.relay.members.Wait()
}

// Close closes the descriptor.
func (c *Conn) Close() {
	c.Abandon()
	_ = unix.Close(c.fd)
}

// Abandon is Close, but gives the descriptor back.
func (c *Conn) Abandon() {
	c.trimBuffers(0)
	c.relay.close()
}

// Yield lets later requests be read while the latest is being answered.
func (c *Conn) Yield() { c.relay.yieldLatest() }

func (c *Conn) end() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range c.calls {
		r.cancel()
	}
	close(c.done)
	c.relay.dismiss()
}

// serve answers a request through go-fuse, and reports whether this goroutine is still the leader.
func (c *Conn) serve(turn uint64, request []byte, buf *buffers) bool {
	header := headerOf(request)
	opcode := header.Opcode
	unique := header.Unique
	node := header.NodeId
	lane := c.lanes.of(header)
	if opcode == opRelease {
		c.locker.Releasing((*fuse.ReleaseIn)(unsafe.Pointer(header)).Fh)
	}
	if c.hold(turn, request) {
		return true
	}
	if lane != nil && !lane.enter(node, request) {
		c.journal.parked(unique)
		return true
	}
	slow := opcode == opFsync || opcode == opFsyncDir || opcode == opFallocate || opcode == opCopyFileRange
	if opcode == opRead || opcode == opWrite { // several threads that move data are served side by side
		slow = header.Pid != c.lastThread && c.transfers.slow(opcode)
		c.lastThread = header.Pid
	}
	c.answer(turn, request, buf.out, func() {
		c.relay.begin(turn)
		if slow || c.pace.slow(opcode) {
			c.relay.yield(turn)
		}
	})
	c.leaveLane(turn, lane, node, buf)
	if opcode == opInit {
		close(c.ready)
	}
	return c.finish(turn, opcode == opFlush || opcode == opRelease)
}

// leaveLane ends a request in its lane, which may be nil, and answers those that have waited for its place.
func (c *Conn) leaveLane(turn uint64, lane *lane, node uint64, buf *buffers) {
	for lane != nil {
		next := lane.leave(node)
		if next == nil {
			return
		}
		c.relay.yield(turn)
		node = headerOf(next).NodeId
		c.answer(turn, buf.in[:copy(buf.in, next)], buf.out, func() {})
	}
}

// answer calls begun once a later request may be read.
func (c *Conn) answer(turn uint64, request, out []byte, begun func()) {
	header := headerOf(request)
	unique := header.Unique
	if header.Opcode == opRead {
		defer c.noteRead(turn, (*fuse.ReadIn)(unsafe.Pointer(header)).Fh)()
	}
	if header.Opcode == opInit {
		c.noteGreeting(request)
	}
	begun()
	if header.Opcode == opFlush {
		c.awaitReads(turn, (*fuse.FlushIn)(unsafe.Pointer(header)).Fh)
	}
	began := uptime()
	size, status := c.proto.HandleRequest([][]byte{request}, [][]byte{out})
	took := uptime() - began
	c.pace.note(header.Opcode, took)
	c.transfers.note(header.Opcode, took)
	head := (*fuse.OutHeader)(unsafe.Pointer(&out[0]))
	if size > 0 && status.Ok() && head.Status != 0 {
		status = fuse.Status(-head.Status)
	}
	if status == fuse.Status(Postponed) {
		c.postpone(turn, request)
		return
	}
	if !status.Ok() {
		*head = fuse.OutHeader{Length: uint32(outHeaderSize), Status: errnoOf(status), Unique: unique}
		size = outHeaderSize
	}
	size = trimIoctl(request, out[:size])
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

// finish reports whether the lead is still with a turn that has been answered.
func (c *Conn) finish(turn uint64, mayWake bool) bool {
	if mayWake && c.sleepers.Load() > 0 {
		runtime.Gosched() // a waiter that was just woken is queued behind this goroutine
	}
	return c.relay.finish(turn)
}
