// Package spool writes lines to a reader that may stop reading, such as a full pipe or a log on a
// stalled disk, without stopping the writer.
//
// One goroutine does all the writing. Lines keep their order, and those for which its queue has no
// room are dropped and counted.
package spool

import (
	"bytes"
	"io"
	"sync/atomic"
	"time"
)

const (
	// patience is how long a Write waits for its line to be out. While the reader keeps up, lines so keep their order among other events.
	patience = 100 * time.Millisecond
	capacity = 1024
)

// Writer passes each Write on as one. It is safe for concurrent use.
type Writer struct {
	lines   chan line
	behind  atomic.Bool // a Write has run out of patience, and the reader has not caught up since
	dropped atomic.Int64
}

type line struct {
	data    []byte
	written chan struct{}
}

// New returns a Writer that lasts as long as the process. caughtUp, unless nil, hears how many lines there was no room for.
func New(out io.Writer, caughtUp func(dropped int64)) *Writer {
	w := &Writer{lines: make(chan line, capacity)}
	go w.run(out, caughtUp)
	return w
}

// Write never fails, and returns within a moment.
func (w *Writer) Write(data []byte) (int, error) {
	l := line{bytes.Clone(data), make(chan struct{})}
	select {
	case w.lines <- l:
	default:
		w.dropped.Add(1)
		return len(data), nil
	}
	if w.behind.Load() {
		return len(data), nil
	}
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-l.written:
	case <-timer.C:
		w.behind.Store(true)
	}
	return len(data), nil
}

func (w *Writer) run(out io.Writer, caughtUp func(dropped int64)) {
	for l := range w.lines {
		_, _ = out.Write(l.data) // there is nowhere to report a failure to log
		close(l.written)
		if len(w.lines) > 0 {
			continue
		}
		w.behind.Store(false)
		if dropped := w.dropped.Swap(0); dropped > 0 && caughtUp != nil {
			caughtUp(dropped)
		}
	}
}
