package fusedev

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/testutil"
)

// A request's thread says what the filesystem does with it.
const (
	quick  = 10 + iota
	stalls // without a word, until the test lets it go
	waits  // until it is interrupted
)

// unreliable fails a lock request that has a spent context, or whose handle is a release that it has not heard of.
type unreliable struct {
	scripted
	letGo    chan struct{}
	released atomic.Uint64
}

func newUnreliable() *unreliable {
	return &unreliable{scripted: scripted{fuse.NewDefaultRawFileSystem()}, letGo: make(chan struct{}, 64)}
}

func (m *unreliable) Releasing(fh uint64) { m.released.Store(fh) }

func (m *unreliable) StatFs(_ <-chan struct{}, in *fuse.InHeader, _ *fuse.StatfsOut) fuse.Status {
	if in.Pid == stalls {
		<-m.letGo
	}
	return fuse.OK
}

func (m *unreliable) Lock(ctx context.Context, in *locks.Request, yield func()) unix.Errno {
	switch {
	case in.Thread == waits:
		return m.scripted.Lock(ctx, in, yield)
	case ctx.Err() != nil:
		return unix.EINTR
	case m.released.Load() < in.Handle:
		return unix.EAGAIN
	case in.Thread == stalls:
		<-m.letGo
	}
	return 0
}

// A script makes requests, and knows the answers that are due.
type script struct {
	kernel
	last, released uint64
	due            map[uint64]unix.Errno
}

func (s *script) header(opcode uint32, behaviour uint32, answer unix.Errno) fuse.InHeader {
	s.last += 2
	s.due[s.last] = answer
	return fuse.InHeader{Opcode: opcode, Unique: s.last, NodeId: 2 + s.last%14, Caller: fuse.Caller{Pid: behaviour}}
}

func (s *script) lock(behaviour uint32, answer unix.Errno) uint64 {
	send(s.kernel, fuse.LkIn{InHeader: s.header(OpSetLkW, behaviour, answer), Fh: s.released, Lk: fuse.FileLock{Typ: unix.F_WRLCK}})
	return s.last
}

func (s *script) release() {
	s.released++
	send(s.kernel, fuse.ReleaseIn{InHeader: s.header(OpRelease, quick, 0), Fh: s.released})
}

// collect takes answers until only so many are due.
func (s *script) collect(left int) {
	s.t.Helper()
	for len(s.due) > left {
		got := s.receive()
		if want, due := s.due[got.Unique]; !due || got.Status != -int32(want) {
			s.t.Fatalf("got %+v, with these due: %v", got, s.due)
		}
		delete(s.due, got.Unique)
	}
}

func TestEachRequestIsAnsweredOnceWhateverStallsBeforeIt(t *testing.T) {
	for _, poll := range []time.Duration{0, 50 * time.Microsecond} {
		r, fs := testutil.Random(t), newUnreliable()
		k := connectTo(t, fs, poll)
		s := &script{kernel: k, due: map[uint64]unix.Errno{}}
		for range 300 {
			var waiters []uint64
			stalled := 0
			for range r.IntN(60) {
				switch r.IntN(80) {
				case 0:
					stalled++
					send(k, s.header(OpStatFS, stalls, 0))
				case 1:
					stalled++
					s.lock(stalls, 0)
				case 2:
					waiters = append(waiters, s.lock(waits, unix.EINTR))
				case 3:
					s.release()
				default:
					s.lock(quick, 0)
				}
			}
			s.collect(stalled + len(waiters))
			s.lock(quick, 0) // now that every reader is stalled, asleep or idle
			s.collect(stalled + len(waiters))
			for _, waiter := range waiters {
				send(k, fuse.InterruptIn{InHeader: fuse.InHeader{Opcode: OpInterrupt, Unique: waiter | 1}, Unique: waiter})
			}
			s.collect(stalled)
			for range stalled {
				fs.letGo <- struct{}{}
			}
			s.collect(0)
		}
	}
}
