package fusedev

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/sys/throttle"
	"github.com/rlfs/rlfs/internal/table"
)

// A Locker answers the lock requests. The context of each ends when its caller is interrupted.
type Locker interface {
	// Query answers F_GETLK with a blocker, or nil.
	Query(ctx context.Context, in *locks.Request) (*table.Lock, unix.Errno)
	// Lock answers F_SETLK, F_SETLKW and flock. It must call yield before it sleeps.
	Lock(ctx context.Context, in *locks.Request, yield func()) unix.Errno
	// Releasing announces a RELEASE before any later request is read. It must not block.
	Releasing(fh uint64)
}

var _ Locker = (*locks.Manager)(nil)

// Handlers are what a Conn passes requests to.
type Handlers struct {
	FS      fuse.RawFileSystem
	Options *fuse.MountOptions
	Locker  Locker
	// Journal may be nil.
	Journal Journal
	// OwnsProcess says that the process does nothing but serve, so that GOMAXPROCS may be raised.
	OwnsProcess bool
}

// Conn is the connection of one mount to the kernel.
type Conn struct {
	fd   int
	poll time.Duration
	log  *slog.Logger

	// Start sets these.
	proto       *fuse.ProtocolServer
	locker      Locker
	journal     Journal
	ownsProcess bool

	leadership leadership
	buffers    bufferPool
	limiters   limiters
	latency    latencyTracker
	barrier    startupBarrier
	locks      lockRequests
	reads      pendingReads

	features  atomic.Uint64     // what the kernel has offered in its INIT request
	sleepers  atomic.Int32      // readers that wait for a lock
	postponed atomic.Int32      // requests that wait to be served again
	errorLogs throttle.Throttle // of failed reads
	// replies rises before each reply and is read after each request. A request often relies on an
	// earlier reply. That order runs through the kernel, where Go's memory model cannot see it.
	replies atomic.Uint64

	// workers counts the readers, and the goroutines of the requests that have been put aside.
	workers sync.WaitGroup
	ready   chan struct{} // closed when INIT has been answered
	done    chan struct{} // closed when the kernel has ended the connection
}

// NewConn takes over a descriptor from [Mount], unless it fails. After each answer the leader looks
// for the next request for as long as poll says, before it sleeps.
func NewConn(fd int, poll time.Duration, log *slog.Logger) (*Conn, error) {
	if processors == 1 {
		poll = 0 // polling would keep the only CPU from the client
	}
	c := &Conn{
		fd:       fd,
		poll:     poll,
		log:      log,
		buffers:  make(bufferPool, busyBuffers),
		limiters: newLimiters(),
		ready:    make(chan struct{}),
		done:     make(chan struct{}),
	}
	c.leadership.startFollower = func() { c.workers.Go(c.runReader) }
	c.leadership.onIdle = func() { c.buffers.shrinkTo(idleBuffers) }
	return c, c.leadership.open(fd)
}

// Start begins to serve. It reports whether the kernel's INIT request was answered, and otherwise
// the mount has ended already.
func (c *Conn) Start(handlers Handlers) bool {
	c.proto = fuse.NewProtocolServer(handlers.FS, handlers.Options)
	c.locker = handlers.Locker
	c.ownsProcess = handlers.OwnsProcess
	c.journal = handlers.Journal
	if c.journal == nil {
		c.journal = noJournal{}
	}

	// The kernel sends INIT once. go-fuse has to see it all the same, to learn the protocol version.
	if request := c.journal.InitRequest(); request != nil {
		c.recordFeatures(request)
		c.proto.HandleRequest([][]byte{request}, [][]byte{make([]byte, page)})
		close(c.ready)
	}

	_ = unix.SetNonblock(c.fd, true) // it cannot fail on an open descriptor
	c.leadership.start()
	select {
	case <-c.ready:
		return true
	case <-c.done:
		return false
	}
}

func (c *Conn) recordFeatures(initRequest []byte) {
	// An older kernel sends a shorter request, so the fields that it lacks have to read as zero.
	padded := make([]byte, unsafe.Sizeof(fuse.InitIn{}))
	copy(padded, initRequest)
	c.features.Store(as[fuse.InitIn](padded).Flags64())
}

// Offers reports whether the kernel has a feature, such as fuse.CAP_PASSTHROUGH.
func (c *Conn) Offers(capability uint64) bool { return c.features.Load()&capability != 0 }

// Yield lets later requests be read while the latest one is being answered.
func (c *Conn) Yield() { c.leadership.yieldLatest() }

// Done is closed when the kernel has ended the connection.
func (c *Conn) Done() <-chan struct{} { return c.done }

// Wait returns when the kernel has ended the connection and every request is finished.
func (c *Conn) Wait() {
	<-c.done
	c.workers.Wait()
}

// Close frees everything, and closes the descriptor.
func (c *Conn) Close() {
	c.Abandon()
	_ = unix.Close(c.fd)
}

// Abandon is Close, but leaves the descriptor to the caller.
func (c *Conn) Abandon() {
	c.buffers.shrinkTo(0)
	c.leadership.close()
}

// shutDown is what the leader does when it finds that the mount has ended.
func (c *Conn) shutDown() {
	c.locks.cancelAll()
	close(c.done)
	c.leadership.dismissFollowers()
}

// Send writes a whole reply.
func (c *Conn) Send(reply []byte) {
	c.replies.Add(1)
	// The kernel refuses a reply whose caller has been killed, or which it has had already.
	_, _ = unix.Write(c.fd, reply)
}

// SendError answers a request with an errno.
func (c *Conn) SendError(unique uint64, errno unix.Errno) {
	reply := make([]byte, OutHeaderSize)
	c.Send(errorReply(reply, unique, fuse.Status(errno)))
}

// errorReply writes the reply for a failure at the start of buf, and returns it.
func errorReply(buf []byte, unique uint64, status fuse.Status) []byte {
	*as[fuse.OutHeader](buf) = fuse.OutHeader{Length: uint32(OutHeaderSize), Status: errnoOf(status), Unique: unique}
	return buf[:OutHeaderSize]
}

// IsPending reports whether the kernel still waits for the reply to a request.
//
// FUSE has no call for that. But it accepts EAGAIN as the reply to a request's interrupt only if it
// knows the request. It then repeats the interrupt if there has been a real one.
func (c *Conn) IsPending(unique uint64) bool {
	const interruptBit = 1
	_, err := unix.Write(c.fd, errorReply(make([]byte, OutHeaderSize), unique|interruptBit, fuse.EAGAIN))
	return err != unix.ENOENT
}
