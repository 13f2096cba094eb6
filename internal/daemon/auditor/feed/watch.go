package feed

import (
	"context"
	"encoding/gob"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/abstract"
)

// answerTime bounds each wait for the other side, apart from that for findings.
const answerTime = 5 * time.Second

// ErrGap says that some findings may have been missed.
var ErrGap = errors.New("its server was restarted or did not answer, so findings may be missing")

// A Watch gets the findings of this process's descendants on one mount.
type Watch struct {
	mount   mounts.Mount
	request Request
	found   func(found []findings.Finding, leftOut int)

	ending      context.Context
	end         context.CancelFunc
	result      chan error
	lockedFiles int
}

// Start returns once the server watches. found is then called from another goroutine, until Finish.
func Start(mount mounts.Mount, request Request, found func(found []findings.Finding, leftOut int)) (*Watch, error) {
	w := &Watch{mount: mount, request: request, found: found, result: make(chan error, 1)}
	w.ending, w.end = context.WithCancel(context.Background())
	conn, decoder := w.connect(time.Now().Add(answerTime))
	if conn == nil {
		w.end()
		return nil, errors.New("its server does not report findings: it may be of an older release, so run 'rlfs restart' on it")
	}
	go func() { w.result <- w.follow(conn, decoder) }()
	return w, nil
}

// Finish returns when the findings so far have been passed on. Its error is nil or ErrGap.
func (w *Watch) Finish() (lockedFiles int, err error) {
	w.end()
	err = <-w.result
	return w.lockedFiles, err
}

// connect tries until a server has answered the request. It returns nil at the deadline.
func (w *Watch) connect(deadline time.Time) (*os.File, *gob.Decoder) {
	for pause := time.Millisecond; time.Now().Before(deadline); pause = min(2*pause, 100*time.Millisecond) {
		if conn, decoder := w.tryToConnect(deadline); conn != nil {
			return conn, decoder
		}
		time.Sleep(pause)
	}
	return nil, nil
}

// tryToConnect sends the request to each socket of the mount, until one answers.
func (w *Watch) tryToConnect(deadline time.Time) (*os.File, *gob.Decoder) {
	for _, name := range abstract.Names(socketPrefix(w.mount.Dev)) {
		conn, peer := abstract.Dial(name)
		if conn == nil || peer.Uid != 0 && int(peer.Uid) != w.mount.UID {
			_ = conn.Close()
			continue
		}
		_ = conn.SetDeadline(deadline)
		decoder := gob.NewDecoder(conn)
		var first batch
		_ = gob.NewEncoder(conn).Encode(w.request) // if it fails, so does the answer
		if err := decoder.Decode(&first); err == nil {
			_ = conn.SetDeadline(time.Time{})
			w.found(first.Findings, first.LeftOut)
			return conn, decoder
		}
		_ = conn.Close()
	}
	return nil, nil
}

// follow reads one server's batches, and then each successor's.
func (w *Watch) follow(conn *os.File, decoder *gob.Decoder) (gap error) {
	for {
		if conn != nil {
			isComplete := w.read(conn, decoder)
			if isComplete {
				return gap
			}
		}
		gap = ErrGap
		if w.ending.Err() != nil {
			return gap
		}
		conn, decoder = w.connect(time.Now().Add(time.Second))
	}
}

// read reports whether it has got the final batch. It closes the connection.
func (w *Watch) read(conn *os.File, decoder *gob.Decoder) (isComplete bool) {
	defer conn.Close()
	stop := context.AfterFunc(w.ending, func() {
		_ = conn.SetDeadline(time.Now().Add(answerTime))
		if raw, err := conn.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { _ = unix.Shutdown(int(fd), unix.SHUT_WR) })
		}
	})
	defer stop()
	for {
		var next batch
		if err := decoder.Decode(&next); err != nil {
			return false
		}
		w.found(next.Findings, next.LeftOut)
		w.lockedFiles = max(w.lockedFiles, next.LockedFiles)
		if next.Final {
			return true
		}
	}
}
