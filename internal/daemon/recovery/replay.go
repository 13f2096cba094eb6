package recovery

import (
	"bytes"
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/statelog"
)

// A request that sets off a bug would kill one server after another. So each request counts the
// servers that have died of a bug while they had it.
const (
	// At maxDeaths it is taken for the cause, and fails with EIO.
	maxDeaths = 5
	// From suspectDeaths on it runs alone for a moment, so that others are not blamed with it.
	suspectDeaths = 2
	runAloneFor   = 200 * time.Millisecond
)

// A replay is a request that an earlier server did not answer.
type replay struct {
	request []byte
	buffer  *statelog.RequestBuffer // that has it, or nil if its record does
	deaths  uint64

	once sync.Once
	done chan struct{} // closed when it has been answered, or sleeps
}

func newReplay() *replay { return &replay{done: make(chan struct{})} }

func (r *replay) header() *fuse.InHeader { return fusedev.HeaderOf(r.request) }

// markDone does nothing on a nil replay.
func (r *replay) markDone() {
	if r != nil {
		r.once.Do(func() { close(r.done) })
	}
}

// rank orders the replays, the lowest first. A release leads, since it may have been begun, and an
// open would then share a backing id that is closed already.
func (r *replay) rank() int {
	switch {
	case r.header().Opcode == fusedev.OpRelease:
		return 0
	case r.deaths >= suspectDeaths:
		return 1
	}
	return 2
}

// replayQueue has what the leader is to serve before it reads a new request.
type replayQueue struct {
	waiting []*replay
	suspect *replay // the one that is running alone, or nil
	blamed  func(*fuse.InHeader)
}

// loadReplays finishes the requests whose replies an earlier server had ready. It queues the others,
// and returns those.
func (j *journal) loadReplays(blamed func(*fuse.InHeader)) []*replay {
	conn := j.parts.Conn
	var queue []*replay
	for unique, r := range j.findUnfinished() {
		if j.config.Faulted {
			r.deaths++
		}
		j.mu.Lock()
		j.running[unique] = running{opcode: r.header().Opcode, buffer: r.buffer, trimmed: true, replay: r}
		j.mu.Unlock()

		answer := j.bucket.Get(statelog.KindAnswer, unique)
		switch {
		case len(answer) > 0:
			conn.Send(answer) // the kernel refuses it if it has had it
			j.Replied(unique)
		case answer != nil:
			j.Replied(unique) // it is a FORGET, which has been counted and needs no reply
		case fusedev.IsForget(r.header().Opcode), conn.IsPending(unique):
			queue = append(queue, r)
		default:
			j.Replied(unique)
		}
	}

	slices.SortFunc(queue, func(a, b *replay) int {
		return cmp.Or(cmp.Compare(a.rank(), b.rank()), cmp.Compare(a.header().Unique, b.header().Unique))
	})
	j.replays = replayQueue{waiting: queue, blamed: blamed}
	return queue
}

// findUnfinished gathers the requests in records and in buffers, by unique. It clears away the rest.
func (j *journal) findUnfinished() map[uint64]*replay {
	found := map[uint64]*replay{}
	for _, unique := range j.bucket.Keys(statelog.KindRequest) {
		record, request := statelog.Cut[statelog.Request](j.bucket.Get(statelog.KindRequest, unique))
		r := newReplay()
		r.request = request
		r.deaths = record.Replays
		found[unique] = r
	}

	for _, buffer := range j.bucket.RequestBuffers() {
		in := fusedev.HeaderOf(spaceIn(buffer))
		r := cmp.Or(found[in.Unique], newReplay())
		// A server that died while it moved a request has left it in both places.
		alsoInRecord := len(r.request) > 0
		if in.Length == 0 || in.Opcode == fusedev.OpInterrupt || alsoInRecord {
			buffer.Close()
			continue
		}
		r.request = bytes.Clone(requestIn(buffer))
		r.buffer = buffer
		found[in.Unique] = r
		trim(buffer)
	}

	// Records without a request are those of one whose buffer had been emptied already.
	for _, kind := range []statelog.Kind{statelog.KindRequest, statelog.KindAnswer, statelog.KindIntent} {
		for _, unique := range j.bucket.Keys(kind) {
			if r := found[unique]; r == nil || len(r.request) == 0 {
				delete(found, unique)
				j.Replied(unique)
			}
		}
	}
	return found
}

// NextReplay implements fusedev.Journal.
func (j *journal) NextReplay(buf []byte) []byte {
	q := &j.replays
	if q.suspect != nil {
		select {
		case <-q.suspect.done:
		case <-time.After(runAloneFor):
		}
		q.suspect = nil
	}

	for len(q.waiting) > 0 {
		r := q.waiting[0]
		q.waiting = q.waiting[1:]
		if r.deaths >= maxDeaths {
			q.blamed(r.header())
			j.parts.Conn.SendError(r.header().Unique, unix.EIO)
			j.Replied(r.header().Unique)
			continue
		}
		if r.deaths >= suspectDeaths {
			q.suspect = r
		}
		// Only a request that has been begun counts this server's death.
		j.recordDeaths(r, r.deaths)
		return buf[:copy(buf, r.request)]
	}
	return nil
}

func (j *journal) recordDeaths(r *replay, deaths uint64) {
	inRecord := r.request
	if r.buffer != nil {
		inRecord = nil
	}
	j.bucket.Put(statelog.KindRequest, r.header().Unique, statelog.Bytes(&statelog.Request{Replays: deaths}), inRecord)
}

// Sleeping implements fusedev.Journal. A lock request that has got as far as its wait has set off no
// bug, so its count starts again. Otherwise every long wait would be blamed in the end.
func (j *journal) Sleeping(unique uint64) {
	j.mu.Lock()
	r := j.running[unique].replay
	j.mu.Unlock()
	if r != nil {
		j.recordDeaths(r, 0)
		r.markDone()
	}
}
