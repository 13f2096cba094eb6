package fusedev

import (
	"sync/atomic"
	"time"
)

// slowRequest is the time from which a request is worth the waking of another reader.
const slowRequest = 150 * time.Microsecond

// A latencyTracker learns which kinds of request are slow on this source. Each opcode has a score.
// A slow request raises it by slowStep and a quick one lowers it by 1, so a lone delay changes
// nothing, and a source that has recovered is noticed within some dozens of requests.
type latencyTracker struct{ scores [64]atomic.Int32 }

const (
	slowStep  = 4
	slowScore = 2 * slowStep
	maxScore  = 8 * slowStep
)

func (t *latencyTracker) scoreOf(opcode uint32) *atomic.Int32 {
	return &t.scores[opcode%uint32(len(t.scores))]
}

func (t *latencyTracker) isSlow(opcode uint32) bool { return t.scoreOf(opcode).Load() >= slowScore }

// record takes the time of one request. It may lose an update to another, which does no harm.
func (t *latencyTracker) record(opcode uint32, took time.Duration) {
	score := t.scoreOf(opcode)
	was := score.Load()
	if took >= slowRequest {
		score.Store(min(was+slowStep, maxScore))
	} else if was > 0 {
		score.Store(was - 1)
	}
}
