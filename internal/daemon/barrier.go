package daemon

import (
	"log/slog"
	"time"
)

// maxStall bounds how long one filesystem inside the source keeps programs out of all the rest.
const maxStall = 10 * time.Second

// A barrier has programs wait at the root of a new mount. Until the inner volumes are there, they would use
// the directories that those are to cover. The zero barrier, which a restarted server has, does nothing.
type barrier struct {
	lower func()
	stall *time.Timer
}

// newBarrier takes the result of [fusedev.Conn.RaiseBarrier].
func newBarrier(lower func(), log *slog.Logger) barrier {
	stall := time.AfterFunc(maxStall, func() {
		log.Warn("programs are let in, though some filesystems inside the source are not shown yet")
		lower()
	})
	return barrier{lower, stall}
}

// extend starts maxStall anew after each inner volume, since many of them may take any time on a busy machine.
// It does nothing once programs have been let in.
func (b barrier) extend() {
	if b.stall != nil && b.stall.Stop() {
		b.stall.Reset(maxStall)
	}
}

// end lets programs in.
func (b barrier) end() {
	if b.stall != nil {
		b.stall.Stop()
		b.lower()
	}
}
