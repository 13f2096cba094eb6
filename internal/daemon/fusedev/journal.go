package fusedev

import (
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/crash"
)

// Journal keeps each request in a ledger until it has been answered, so that
// another server can finish it. A nil journal keeps nothing.
//
// A request is read into an inbox, and most are answered before that is needed again. Otherwise
// it moves to the log, or if it is large, keeps the inbox. If its reply gives the kernel something, that is counted and the reply
// is kept in one change, before it is sent. A successor asks the kernel which requests
// still wait, sends the replies that were kept, and serves the others again.
type Journal struct {
	book     *statelog.Bucket
	holdings Holdings
	spare    chan *statelog.RequestBuffer
	backlog

	mu      sync.Mutex
	inbox   *statelog.RequestBuffer // the leader's
	lodger  *fuse.InHeader          // the unanswered request that only the inbox has, or nil
	running map[uint64]running      // the others, by unique
}

// running is a request that the journal has.
type running struct {
	inbox    *statelog.RequestBuffer // if it is large
	trimmed  bool
	replayed *replay
	opcode   uint32
}

const (
	largeRequest = 32 << 10
	spareInboxes = 2
)

// NewJournal returns nil for a nil book.
func NewJournal(book *statelog.Bucket, holdings Holdings) *Journal {
	if book == nil {
		return nil
	}
	return &Journal{book: book, holdings: holdings, spare: make(chan *statelog.RequestBuffer, spareInboxes), running: map[uint64]running{}}
}

func spaceIn(inbox *statelog.RequestBuffer) []byte { return inbox.Bytes[inStart:bufferSize] }

// space returns where the leader is to read the next request, in place of its own buffer.
func (j *Journal) space(own []byte) []byte {
	if j == nil {
		return own
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.moveLodger()
	if j.inbox == nil {
		select {
		case j.inbox = <-j.spare:
		default:
			j.inbox = j.book.NewRequestBuffer()
			j.inbox.Prepare()
		}
	}
	return spaceIn(j.inbox)
}

// moveLodger needs mu.
func (j *Journal) moveLodger() {
	if in := j.lodger; in != nil {
		j.book.Put(statelog.KindRequest, in.Unique, statelog.Bytes(&statelog.Request{}), spaceIn(j.inbox)[:in.Length])
		crash.Point("request moved")
		j.running[in.Unique] = running{opcode: in.Opcode}
		in.Length = 0
		j.lodger = nil
	}
}

// take keeps a request that has been read into space, and returns it in memory that lasts until it is finished.
func (j *Journal) take(request, own []byte) []byte {
	if j == nil {
		return request
	}
	crash.Point("request read")
	in := headerOf(request)
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(request) > largeRequest {
		j.running[in.Unique] = running{inbox: j.inbox, opcode: in.Opcode}
		j.inbox = nil
		return request
	}
	own = own[:copy(own, request)]
	if in.Opcode == opInterrupt { // the kernel can be made to repeat those
		in.Length = 0
	} else {
		j.lodger = in
	}
	return own
}

func (j *Journal) begin(unique uint64, r running) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.running[unique] = r
}

// parked says that a request has to wait for its lane.
func (j *Journal) parked(unique uint64) {
	if j == nil {
		return
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if r := j.running[unique]; r.inbox != nil {
		r.inbox.Trim(int(inStart) + int(headerOf(spaceIn(r.inbox)).Length))
		r.trimmed = true
		j.running[unique] = r
	}
}

// answering precedes the reply to a request that is not for a lock. Those can all be served twice.
func (j *Journal) answering(request, reply []byte) {
	if j == nil {
		return
	}
	crash.Point("request served")
	in := headerOf(request)
	j.book.Update(func(tx statelog.Tx) {
		if account(tx, j.holdings, request, reply) || tx.Get(statelog.KindIntent, in.Unique) != nil {
			tx.Put(statelog.KindAnswer, in.Unique, reply)
			tx.Delete(statelog.KindIntent, in.Unique)
		}
		if in.Opcode == opInit {
			tx.Put(statelog.KindInit, 0, request)
		}
		j.holdings.Save(tx)
	})
	crash.Point("answer kept")
}

// finish follows a reply.
func (j *Journal) finish(unique uint64) {
	if j == nil {
		return
	}
	crash.Point("request answered")
	j.mu.Lock()
	r := j.running[unique]
	delete(j.running, unique)
	// An inbox is emptied first, or a successor would find the request and not its answer.
	if in := j.lodger; in != nil && in.Unique == unique {
		in.Length = 0
		j.lodger = nil
		if locks(in.Opcode) {
			j.mu.Unlock()
			return
		}
	}
	j.mu.Unlock()
	if r.inbox != nil {
		headerOf(spaceIn(r.inbox)).Length = 0
		j.recycle(r)
	}
	j.book.Update(func(tx statelog.Tx) {
		tx.Delete(statelog.KindRequest, unique)
		tx.Delete(statelog.KindAnswer, unique)
		tx.Delete(statelog.KindIntent, unique)
	})
	r.replayed.end()
}

func (j *Journal) recycle(r running) {
	if !r.trimmed {
		select {
		case j.spare <- r.inbox:
			return
		default:
		}
	}
	r.inbox.Close()
}

// Drain reports whether the requests that are under way, other than those for locks, finish in time.
func (j *Journal) Drain(deadline time.Time) bool {
	var awaited []uint64
	j.mu.Lock()
	defer j.mu.Unlock()
	j.moveLodger()
	for unique, r := range j.running {
		if !locks(r.opcode) {
			awaited = append(awaited, unique)
		}
	}
	for len(awaited) > 0 && time.Now().Before(deadline) {
		if _, runs := j.running[awaited[0]]; !runs {
			awaited = awaited[1:]
			continue
		}
		j.mu.Unlock()
		time.Sleep(time.Millisecond)
		j.mu.Lock()
	}
	return len(awaited) == 0
}
