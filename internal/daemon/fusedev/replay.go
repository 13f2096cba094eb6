package fusedev

import (
	"bytes"
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/statelog"
)

const (
	// A request that has been under way when so many servers died of a bug is taken to have set it off.
	maxDeaths = 5
	// From so many it is a suspect, and runs alone for a moment, so that others are not blamed with it.
	suspectDeaths = 2
	alone         = 200 * time.Millisecond
)

// A replay is a request that an earlier server did not answer.
type replay struct {
	statelog.Request
	deaths uint64 // of the servers that died of a bug while they had it
	bytes  []byte
	inbox  *statelog.RequestBuffer
	once   sync.Once
	done   chan struct{} // closed when it has been answered, or sleeps
}

func (r *replay) end() {
	if r != nil {
		r.once.Do(func() { close(r.done) })
	}
}

// rank orders replays. A release goes first, since it may have been begun, and an open would then share its dead backing file.
func (r *replay) rank() int {
	switch {
	case headerOf(r.bytes).Opcode == opRelease:
		return 0
	case r.deaths >= suspectDeaths:
		return 1
	}
	return 2
}

// backlog is what the leader has to serve before it reads.
type backlog struct {
	replays []*replay
	suspect *replay
	refused func(in *fuse.InHeader)
}

// Resume takes up what earlier servers left, and returns a function that waits until it has been served.
// faulted says that the last server died of a bug. refused hears of each request that is given up. It must precede [Conn.Start].
func (c *Conn) Resume(j *Journal, faulted bool, refused func(in *fuse.InHeader)) (wait func()) {
	j.refused = refused
	for _, r := range j.unfinished() {
		r.deaths = r.Replays
		if faulted {
			r.deaths++
		}
		in := headerOf(r.bytes)
		answer := j.book.Get(statelog.KindAnswer, in.Unique)
		j.begin(in.Unique, running{inbox: r.inbox, trimmed: true, replayed: r, opcode: in.Opcode})
		if answer == nil && (forgets(in.Opcode) || c.awaits(in.Unique)) {
			j.replays = append(j.replays, r)
			continue
		}
		if len(answer) > 0 {
			c.send(answer) // the kernel refuses it if it has had it
		}
		j.finish(in.Unique)
	}
	slices.SortFunc(j.replays, func(a, b *replay) int {
		return cmp.Or(cmp.Compare(a.rank(), b.rank()), cmp.Compare(headerOf(a.bytes).Unique, headerOf(b.bytes).Unique))
	})
	all := slices.Clone(j.replays)
	return func() {
		for _, r := range all {
			select {
			case <-r.done:
			case <-c.done:
			}
		}
	}
}

// greeting returns the INIT request, if an earlier server has answered it.
func (j *Journal) greeting() []byte {
	if j == nil {
		return nil
	}
	return j.book.Get(statelog.KindInit, 0)
}

// unfinished gathers the requests in the log and in the inboxes.
func (j *Journal) unfinished() map[uint64]*replay {
	found := map[uint64]*replay{}
	for _, unique := range j.book.Keys(statelog.KindRequest) {
		r := &replay{done: make(chan struct{})}
		r.Request, r.bytes = statelog.Cut[statelog.Request](j.book.Get(statelog.KindRequest, unique))
		found[unique] = r
	}
	for _, inbox := range j.book.RequestBuffers() {
		in := headerOf(spaceIn(inbox))
		r := cmp.Or(found[in.Unique], &replay{done: make(chan struct{})})
		if in.Length == 0 || in.Opcode == opInterrupt || len(r.bytes) > 0 {
			inbox.Close()
			continue
		}
		r.bytes, r.inbox, found[in.Unique] = bytes.Clone(spaceIn(inbox)[:in.Length]), inbox, r
		inbox.Trim(int(inStart) + len(r.bytes))
	}
	for _, kind := range []statelog.Kind{statelog.KindRequest, statelog.KindAnswer, statelog.KindIntent} {
		for _, unique := range j.book.Keys(kind) {
			if r := found[unique]; r == nil || len(r.bytes) == 0 { // a large one that was all but finished
				delete(found, unique)
				j.finish(unique)
			}
		}
	}
	return found
}

// awaits reports whether the kernel still waits for the answer to a request. It
// answers that request's interrupt with EAGAIN, at which the kernel also repeats a real one.
func (c *Conn) awaits(unique uint64) bool {
	const interrupt = 1
	header := fuse.OutHeader{Length: uint32(outHeaderSize), Status: -int32(unix.EAGAIN), Unique: unique | interrupt}
	_, err := unix.Write(c.fd, statelog.Bytes(&header))
	return err != unix.ENOENT
}

// nextReplay returns a request of the backlog in the leader's own buffer, or nil.
func (c *Conn) nextReplay(own []byte) []byte {
	j := c.journal
	if j == nil {
		return nil
	}
	if j.suspect != nil {
		select {
		case <-j.suspect.done:
		case <-time.After(alone):
		}
		j.suspect = nil
	}
	for len(j.replays) > 0 {
		r := j.replays[0]
		j.replays = j.replays[1:]
		in := headerOf(r.bytes)
		if r.deaths >= maxDeaths {
			j.refused(in)
			c.reply(&reply{header: fuse.OutHeader{Unique: in.Unique}}, fuse.EIO, 0)
			j.finish(in.Unique)
			continue
		}
		if r.deaths >= suspectDeaths {
			j.suspect = r
		}
		j.count(r, r.deaths)
		return own[:copy(own, r.bytes)]
	}
	return nil
}

func (j *Journal) count(r *replay, replays uint64) {
	inline := r.bytes
	if r.inbox != nil {
		inline = nil
	}
	j.book.Put(statelog.KindRequest, headerOf(r.bytes).Unique, statelog.Bytes(&statelog.Request{Replays: replays}), inline)
}

// sleeps says that a lock request has begun to wait, which clears it of suspicion.
func (j *Journal) sleeps(unique uint64) {
	if j == nil {
		return
	}
	j.mu.Lock()
	r := j.running[unique].replayed
	j.mu.Unlock()
	if r != nil {
		j.count(r, 0)
		r.end()
	}
}
