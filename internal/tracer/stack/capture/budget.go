package capture

import (
	"sync/atomic"
	"time"
)

// A budget allows a few stacks and a first amount of time, and then a share of the time that passes.
type budget struct {
	first time.Duration
	share float64
	began time.Time
	spent atomic.Int64 // a time.Duration
	count atomic.Int64
}

// firstStacks are taken however slow they are, as a first thread dump is.
const firstStacks = 8

// shareAfterFinding replaces a budget's own once the run has a finding.
const shareAfterFinding = 0.5

func (b *budget) init(first time.Duration, share float64) {
	b.first, b.share, b.began = first, share, time.Now()
}

func (b *budget) allows(hasFinding bool) bool {
	first, share := b.first, b.share
	if hasFinding {
		first, share = 10*first, shareAfterFinding
	}
	return b.count.Load() < firstStacks || time.Duration(b.spent.Load()) < first+time.Duration(share*float64(time.Since(b.began)))
}

func (b *budget) charge(spent time.Duration) {
	b.spent.Add(int64(spent))
	b.count.Add(1)
}
