package fusedev

import (
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// pendingReads has the READ requests that are being answered.
//
// Read-ahead keeps an open file alive in the kernel, which then sends its RELEASE late: after close
// has returned, and behind the next lock request. So a FLUSH, which close does wait for, is
// answered only after the reads that came before it.
type pendingReads struct {
	mu    sync.Mutex // guards reads
	reads map[*pendingRead]bool
}

type pendingRead struct {
	seq  sequence
	fh   uint64
	done chan struct{}
}

// add records a request if it is a read. Otherwise it returns nil, which remove accepts.
func (p *pendingReads) add(seq sequence, request []byte) *pendingRead {
	if HeaderOf(request).Opcode != OpRead {
		return nil
	}
	read := &pendingRead{seq, as[fuse.ReadIn](request).Fh, make(chan struct{})}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.reads == nil {
		p.reads = map[*pendingRead]bool{}
	}
	p.reads[read] = true
	return read
}

// remove follows the reply to a read.
func (p *pendingReads) remove(read *pendingRead) {
	if read == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.reads, read)
	close(read.done)
}

// waitForEarlier returns when the reads of a handle that came before seq have been answered.
func (p *pendingReads) waitForEarlier(seq sequence, fh uint64) {
	var earlier []*pendingRead
	p.mu.Lock()
	for read := range p.reads {
		if read.fh == fh && read.seq < seq {
			earlier = append(earlier, read)
		}
	}
	p.mu.Unlock()
	for _, read := range earlier {
		<-read.done
	}
}
