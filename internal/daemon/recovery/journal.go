package recovery

import (
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/crash"
)

// A journal keeps each request in the state log's memory until it has been answered.
//
// The kernel copies a request straight into a statelog.RequestBuffer, so no instant exists at which
// only the server has it. Most requests are answered before the next is read, and cost nothing more.
// One that is still unanswered then is moved into a record. A large one keeps its buffer instead.
//
// In a buffer, a header whose Length is 0 means that there is no request.
type journal struct {
	*Volume
	idleBuffers chan *statelog.RequestBuffer
	replays     replayQueue // only the leader uses it

	mu                 sync.Mutex              // guards what follows
	current            *statelog.RequestBuffer // the one that the leader reads into, or nil
	pending            *fuse.InHeader          // the unanswered request that only current has, or nil
	pendingWithRecords uint64                  // see expectRecords
	running            map[uint64]running      // the other unanswered ones, by unique
}

var _ fusedev.Journal = (*journal)(nil)

// running is a request that has a record or a buffer of its own.
type running struct {
	opcode  uint32
	buffer  *statelog.RequestBuffer // or nil
	trimmed bool                    // the buffer has lost most of its pages
	replay  *replay                 // nil unless an earlier server read it
}

const (
	// largeRequest is the size above which a request is not worth copying.
	largeRequest   = 32 << 10
	maxIdleBuffers = 2
)

func (j *journal) init(v *Volume) {
	j.Volume = v
	j.idleBuffers = make(chan *statelog.RequestBuffer, maxIdleBuffers)
	j.running = map[uint64]running{}
}

// spaceIn returns the part of a buffer in which a request lies.
func spaceIn(buffer *statelog.RequestBuffer) []byte {
	return buffer.Bytes[fusedev.RequestOffset:fusedev.BufferSize]
}

// requestIn returns the request that a buffer has, which is empty if it has none.
func requestIn(buffer *statelog.RequestBuffer) []byte {
	space := spaceIn(buffer)
	return space[:fusedev.HeaderOf(space).Length]
}

// trim gives back a buffer's pages past its request.
func trim(buffer *statelog.RequestBuffer) {
	buffer.Trim(fusedev.RequestOffset + len(requestIn(buffer)))
}

// InitRequest implements fusedev.Journal.
func (j *journal) InitRequest() []byte { return j.bucket.Get(statelog.KindInit, 0) }

// Buffer implements fusedev.Journal.
func (j *journal) Buffer([]byte) []byte {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.movePendingLocked()
	if j.current == nil {
		select {
		case j.current = <-j.idleBuffers:
		default:
			j.current = j.bucket.NewRequestBuffer()
			j.current.Prepare()
		}
	}
	return spaceIn(j.current)
}

// movePendingLocked frees the current buffer, by moving its request into a record.
func (j *journal) movePendingLocked() {
	in := j.pending
	if in == nil {
		return
	}
	j.bucket.Put(statelog.KindRequest, in.Unique, statelog.Bytes(&statelog.Request{}), requestIn(j.current))
	crash.Point("request moved")
	j.running[in.Unique] = running{opcode: in.Opcode}
	in.Length = 0
	j.pending = nil
}

// Received implements fusedev.Journal.
func (j *journal) Received(request, own []byte) []byte {
	crash.Point("request read")
	in := fusedev.HeaderOf(request)
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(request) > largeRequest {
		j.running[in.Unique] = running{opcode: in.Opcode, buffer: j.current}
		j.current = nil
		return request
	}

	// The request is served from a copy, since the next read may come before its answer.
	own = own[:copy(own, request)]
	if in.Opcode == fusedev.OpInterrupt {
		in.Length = 0 // Conn.IsPending has the kernel repeat it
	} else {
		j.pending = in
	}
	return own
}

// Deferred implements fusedev.Journal. Thousands of deferred writes must not keep a megabyte each.
func (j *journal) Deferred(unique uint64) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if r := j.running[unique]; r.buffer != nil {
		trim(r.buffer)
		r.trimmed = true
		j.running[unique] = r
	}
}

// Replying implements fusedev.Journal. In one change, it commits what the reply tells the kernel, and
// the reply itself if the request could not be served a second time. Lock requests need neither.
func (j *journal) Replying(request, reply []byte) {
	crash.Point("request served")
	in := fusedev.HeaderOf(request)
	j.bucket.Update(func(tx statelog.Tx) {
		changesReferences := j.recordReferences(tx, request, reply)
		hasIntent := tx.Get(statelog.KindIntent, in.Unique) != nil
		if changesReferences || hasIntent {
			tx.Put(statelog.KindAnswer, in.Unique, reply)
			tx.Delete(statelog.KindIntent, in.Unique)
		}
		if in.Opcode == fusedev.OpInit {
			tx.Put(statelog.KindInit, 0, request)
		}
		j.nodes.saveChanged(tx)
		j.ids.save(tx)
	})
	crash.Point("answer kept")
}

// Replied implements fusedev.Journal. The request's buffer is emptied before its records go, or a
// successor could find the request and not its answer.
func (j *journal) Replied(unique uint64) {
	crash.Point("request answered")
	r, mayHaveRecords := j.forget(unique)
	if r.buffer != nil {
		fusedev.HeaderOf(spaceIn(r.buffer)).Length = 0
		j.recycle(r)
	}
	if mayHaveRecords {
		j.bucket.Update(func(tx statelog.Tx) {
			tx.Delete(statelog.KindRequest, unique)
			tx.Delete(statelog.KindAnswer, unique)
			tx.Delete(statelog.KindIntent, unique)
		})
	}
	r.replay.markDone()
}

// expectRecords precedes a record for a lock request, which Replied would otherwise not look for.
func (j *journal) expectRecords(unique uint64) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.pending != nil && j.pending.Unique == unique {
		j.pendingWithRecords = unique
	}
}

// forget takes a request out of the journal's memory. A lock request that was answered from the current
// buffer seldom has records, so that the usual lock never touches the log.
func (j *journal) forget(unique uint64) (r running, mayHaveRecords bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if in := j.pending; in != nil && in.Unique == unique {
		in.Length = 0
		j.pending = nil
		return running{}, !fusedev.IsLock(in.Opcode) || j.pendingWithRecords == unique
	}
	r = j.running[unique]
	delete(j.running, unique)
	return r, true
}

func (j *journal) recycle(r running) {
	if !r.trimmed {
		select {
		case j.idleBuffers <- r.buffer:
			return
		default:
		}
	}
	r.buffer.Close()
}

// drain returns when the requests that are under way now have been answered, or at the deadline. It
// does not wait for lock requests, which may sleep for good and can always be served again.
func (j *journal) drain(deadline time.Time) {
	var awaited []uint64
	j.mu.Lock()
	j.movePendingLocked()
	for unique, r := range j.running {
		if !fusedev.IsLock(r.opcode) {
			awaited = append(awaited, unique)
		}
	}
	j.mu.Unlock()

	for _, unique := range awaited {
		for j.isRunning(unique) && time.Now().Before(deadline) {
			time.Sleep(time.Millisecond)
		}
	}
}

func (j *journal) isRunning(unique uint64) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	_, found := j.running[unique]
	return found
}
