package fusedev

import (
	"sync/atomic"
	"time"
)

// A request that takes this long is worth the waking of another reader.
const (
	slowRequest = 150 * time.Microsecond
	// slowTransfer is for reads and writes of several threads, where the next is likely to be waiting.
	slowTransfer = 20 * time.Microsecond
)

// pace learns which kinds of request are slow on this source. Each has a score, which a
// slow one raises by more than a quick one lowers it, so that a lone delay changes nothing.
type pace struct {
	limit  time.Duration
	scores [64]atomic.Int32
}

const (
	slowStep  = 4
	slowScore = 2 * slowStep
	maxScore  = 8 * slowStep
)

func (p *pace) of(opcode uint32) *atomic.Int32 { return &p.scores[opcode%uint32(len(p.scores))] }

func (p *pace) slow(opcode uint32) bool { return p.of(opcode).Load() >= slowScore }

// note may lose an update to another, which does no harm.
func (p *pace) note(opcode uint32, took time.Duration) {
	score := p.of(opcode)
	if was := score.Load(); took >= p.limit {
		score.Store(min(was+slowStep, maxScore))
	} else if was > 0 {
		score.Store(was - 1)
	}
}

var started = time.Now()

// uptime reads one clock, where time.Now reads two.
func uptime() time.Duration { return time.Since(started) }
