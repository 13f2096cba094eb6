package tracer

import (
	"encoding/gob"
	"io"
	"os"
	"os/signal"
	"sync"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/tracer/auditor"
	"github.com/rlfs/rlfs/internal/tracer/ptrace"
	"golang.org/x/sys/unix"
)

// An outbox has what is yet to be sent. So a reader that is stopped costs bounded memory, and holds up nothing.
type outbox struct {
	wake chan struct{}

	mu      sync.Mutex // guards what follows
	set     findings.Set
	notices []string
}

// Found implements auditor.Sink.
func (o *outbox) Found(f *findings.Finding) { o.change(func() { o.set.Add(f) }) }

// Notice implements auditor.Sink.
func (o *outbox) Notice(line string) { o.change(func() { o.notices = append(o.notices, line) }) }

func (o *outbox) change(do func()) {
	o.mu.Lock()
	do()
	o.mu.Unlock()
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

func (o *outbox) take() batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	next := batch{Findings: o.set.Findings, LeftOut: o.set.LeftOut, Notices: o.notices}
	o.set, o.notices = findings.Set{}, nil
	return next
}

// Serve is the life of a tracer process, whose standard input is its socket. It must run on the main thread.
func Serve() error {
	// A signal to a whole cgroup is for the command, which may need its tracer while it shuts down.
	signal.Ignore(unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGPIPE)
	closeInherited()
	_ = os.WriteFile("/proc/self/comm", []byte("rlfs-tracer"), 0) // it only helps a reader of ps

	socket := os.Stdin
	var asked request
	if err := gob.NewDecoder(socket).Decode(&asked); err != nil {
		return err
	}
	encoder := gob.NewEncoder(socket)
	if err := ptrace.Seize(asked.PID); err != nil {
		return encoder.Encode(batch{Refusal: "cannot trace the command: " + err.Error()})
	}
	if err := encoder.Encode(batch{}); err != nil {
		return err
	}

	out := &outbox{wake: make(chan struct{}, 1)}
	watcher := auditor.New(asked.Options, out)
	reported := make(chan struct{})
	go func() {
		defer close(reported)
		report(socket, encoder, out, watcher)
	}()
	newLoop(watcher, asked.PID).run()
	<-reported
	watcher.Close()
	return nil
}

// closeInherited closes the descriptors that were meant for the command. One may be a pipe whose end is awaited, or have a lock.
func closeInherited() {
	for _, fd := range proc.Numbers("/proc/self/fd") {
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); fd > 2 && err == nil && flags&unix.FD_CLOEXEC == 0 {
			unix.Close(fd)
		}
	}
}

// report sends batches until the command has ended, or 'rlfs audit' has. Nobody is left to hear of a failure.
func report(socket *os.File, encoder *gob.Encoder, out *outbox, watcher *auditor.Auditor) {
	ended := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, socket)
		close(ended)
	}()
	for {
		select {
		case <-out.wake:
			_ = encoder.Encode(out.take())
		case <-ended:
			summary := watcher.Finish()
			last := out.take()
			last.Summary = &summary
			_ = encoder.Encode(last)
			return
		}
	}
}
