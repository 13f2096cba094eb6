package fusedev

import (
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/testutil"
)

// scripted answers a statfs with the errno that is its node, and keeps a waiting lock until it is interrupted.
type scripted struct{ fuse.RawFileSystem }

func (scripted) StatFs(_ <-chan struct{}, in *fuse.InHeader, _ *fuse.StatfsOut) fuse.Status {
	return fuse.Status(in.NodeId)
}

func (scripted) Query(context.Context, *locks.Request) (*table.Lock, unix.Errno) { return nil, 0 }

func (scripted) Releasing(uint64) {}

func (scripted) Lock(ctx context.Context, _ *locks.Request, yield func()) unix.Errno {
	yield()
	<-ctx.Done()
	return unix.EINTR
}

// kernel plays the kernel's end of the device.
type kernel struct {
	t  *testing.T
	fd int
}

func send[Request any](k kernel, request Request) {
	(*fuse.InHeader)(unsafe.Pointer(&request)).Length = uint32(unsafe.Sizeof(request))
	if _, err := unix.Write(k.fd, unsafe.Slice((*byte)(unsafe.Pointer(&request)), unsafe.Sizeof(request))); err != nil {
		k.t.Fatal(err)
	}
}

func (k kernel) receive() (got fuse.OutHeader) {
	k.t.Helper()
	buf := make([]byte, 4096)
	_, err := unix.Read(k.fd, buf)
	for err == unix.EINTR {
		_, err = unix.Read(k.fd, buf)
	}
	if err != nil {
		k.t.Fatal("no answer: ", err)
	}
	_, _ = binary.Decode(buf, binary.NativeEndian, &got)
	return got
}

func (k kernel) expect(unique uint64, errno unix.Errno) {
	k.t.Helper()
	if got := k.receive(); got.Unique != unique || got.Status != -int32(errno) {
		k.t.Fatalf("got %+v, want request %d to get %d", got, unique, errno)
	}
}

type served interface {
	fuse.RawFileSystem
	Locker
}

func connect(t *testing.T) kernel {
	return connectTo(t, scripted{fuse.NewDefaultRawFileSystem()}, 0)
}

func connectTo(t *testing.T, fs served, poll time.Duration) kernel {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	conn, err := NewConn(pair[1], poll, slog.New(slog.DiscardHandler))
	if err := errors.Join(err, unix.SetsockoptTimeval(pair[0], unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 60})); err != nil {
		t.Fatal(err)
	}
	if poll > 0 {
		conn.poll = poll // whatever processors there are
	}
	k := kernel{t, pair[0]}
	send(k, fuse.InitIn{InHeader: fuse.InHeader{Opcode: OpInit, Unique: 1}, Major: 7, Minor: 38})
	conn.Start(Handlers{FS: fs, Options: &fuse.MountOptions{}, Locker: fs})
	t.Cleanup(func() { _ = unix.Close(k.fd); conn.Wait(); conn.Close() })
	k.expect(1, 0)
	return k
}

func TestAnErrnoThatTheKernelWouldDropBecomesEIO(t *testing.T) {
	k := connect(t)
	for errno, want := range map[uint64]unix.Errno{511: 511, 512: unix.EIO, 524: unix.EIO} {
		send(k, fuse.InHeader{Opcode: OpStatFS, Unique: errno, NodeId: errno})
		k.expect(errno, want)
	}
}

func TestAWaitHoldsNothingUpAndCanBeInterrupted(t *testing.T) {
	k := connect(t)
	send(k, fuse.LkIn{InHeader: fuse.InHeader{Opcode: OpSetLkW, Unique: 2}, Lk: fuse.FileLock{Typ: unix.F_WRLCK}})
	send(k, fuse.InHeader{Opcode: OpStatFS, Unique: 4, NodeId: uint64(unix.EROFS)})
	k.expect(4, unix.EROFS)
	send(k, fuse.InterruptIn{InHeader: fuse.InHeader{Opcode: OpInterrupt, Unique: 3}, Unique: 2})
	k.expect(2, unix.EINTR)
}

// leased postpones each statfs until it is told to stop.
type leased struct {
	scripted
	broken *atomic.Bool
}

func (l leased) StatFs(_ <-chan struct{}, in *fuse.InHeader, _ *fuse.StatfsOut) fuse.Status {
	if in.NodeId == 1 && !l.broken.Load() {
		return fuse.Status(passthrough.Postponed)
	}
	return fuse.EROFS
}

func TestPostponedRequestsLeaveTheirLimiterAndAreAnsweredLater(t *testing.T) {
	fs := leased{scripted{fuse.NewDefaultRawFileSystem()}, new(atomic.Bool)}
	k := connectTo(t, fs, 0)
	const count = MaxRunning + 1
	for i := range uint64(count) {
		send(k, fuse.InHeader{Opcode: OpStatFS, Unique: 10 + 2*i, NodeId: 1})
	}
	send(k, fuse.InHeader{Opcode: OpStatFS, Unique: 2, NodeId: 2})
	k.expect(2, unix.EROFS)

	fs.broken.Store(true)
	answered := map[uint64]bool{}
	for range count {
		got := k.receive()
		if got.Status != -int32(unix.EROFS) || answered[got.Unique] {
			t.Fatalf("got %+v", got)
		}
		answered[got.Unique] = true
	}
}

func TestALimiterKeepsItsBoundsAndLosesNothing(t *testing.T) {
	r, l := testutil.Random(t), newLimiter(MaxRunning)
	var running []byte // each request is its node
	entered, finished := 0, 0
	for step := 0; step < 20_000 || len(running) > 0; step++ {
		if step < 20_000 && r.IntN(5) < 3 {
			entered++
			if node := byte(r.IntN(1 + r.IntN(40))); l.enter(uint64(node), []byte{node}) {
				running = append(running, node)
			}
		} else if len(running) > 0 {
			at := r.IntN(len(running))
			node := running[at]
			running[at] = running[len(running)-1]
			running, finished = append(running[:len(running)-1], l.leave(uint64(node))...), finished+1
		}
		for node, count := range l.running {
			if count > maxRunningPerNode || len(running) > MaxRunning {
				t.Fatalf("step %d: %d run, %d of them for node %d", step, len(running), count, node)
			}
		}
	}
	if finished != entered {
		t.Fatalf("%d of %d requests ran", finished, entered)
	}
}
