package keeper

import (
	"fmt"
	"math"
	"os"
	"os/signal"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/shortage"
)

const forever = time.Duration(math.MaxInt64)

// events are what wakes a keeper. One goroutine handles them all.
type events struct {
	signals    <-chan os.Signal
	children   chan os.Signal
	readable   chan struct{} // the link is
	clients    chan *request
	forcedStop <-chan time.Time
	buf        []byte

	client *request               // the one that is next, or under way
	status atomic.Pointer[Status] // for other goroutines
}

// server is what the keeper knows of the latest server.
type server struct {
	pid            int // 0 until it has been forked
	servingSince   time.Time
	warnings       []string
	holderReplaced bool
	dead           bool // or dying
	exit           *unix.WaitStatus
	failure        string
	cannotStart    bool // the failure is of something that waiting will not mend
	// early has the children that were reaped while pid was 0. A server can end before the word of its fork is read.
	early map[int]*unix.WaitStatus
}

// startedOrDead reports whether the server's start is over, one way or the other.
func (s *server) startedOrDead() bool { return s.dead || !s.servingSince.IsZero() }

func (s *server) killed() bool { return s.exit != nil && s.exit.Signal() == unix.SIGKILL }

// cause says why the server has ended, for the log.
func (s *server) cause() string {
	switch {
	case s.failure != "":
		return s.failure
	case s.exit == nil:
		return "unknown"
	case s.killed():
		return "SIGKILL, from a user or the OOM killer"
	case s.exit.Signaled():
		return unix.SignalName(s.exit.Signal())
	case s.exit.ExitStatus() == 2:
		return "a panic or a fatal signal (exit status 2)"
	}
	return fmt.Sprint("exit status ", s.exit.ExitStatus())
}

// subscribe sets up the events. It has to come before the first child, whose end would otherwise be
// missed.
func (e *events) subscribe() {
	e.signals = stopSignals()
	e.children = make(chan os.Signal, 1)
	e.readable = make(chan struct{})
	e.clients = make(chan *request)
	e.buf = make([]byte, maxMessage)
	signal.Notify(e.children, unix.SIGCHLD)
	reserveThreads()
}

// watchLink signals on readable whenever the link has a message. It reads nothing itself, so that
// no message is lost when the keeper replaces itself.
func (k *keeper) watchLink() {
	go func(link []unix.PollFd) {
		for link[0].Revents&unix.POLLHUP == 0 {
			_, _ = unix.Poll(link, -1)
			k.readable <- struct{}{}
		}
	}([]unix.PollFd{{Fd: int32(k.Link), Events: unix.POLLIN}})
}

// await handles events until done holds or the time is up. An error ends the keeper.
func (k *keeper) await(timeout time.Duration, done func() bool) error {
	began := time.Now()
	for left := timeout; left > 0 && !done(); left = timeout - time.Since(began) {
		if err := k.handleNextEvent(time.After(left)); err != nil {
			return err
		}
	}
	return nil
}

// handleNextEvent waits for one event and handles it. A client's request is only noted, for
// supervise.
func (k *keeper) handleNextEvent(timeout <-chan time.Time) error {
	defer k.publish()
	clients := k.clients
	if k.client != nil {
		clients = nil
	}
	select {
	case <-timeout:
	case k.client = <-clients:
	case <-k.readable:
		return k.readLink()
	case <-k.children:
		k.reap()
		return k.readLink() // last words
	case signal := <-k.signals:
		k.beginStop()
		if signal != unix.SIGUSR1 {
			k.Signals++
		}
		if k.Signals > 1 && k.forcedStop == nil {
			k.forcedStop = time.After(time.Second) // one kill can arrive twice, directly and through the process group
		}
	case <-k.forcedStop:
		return fmt.Errorf("%s: stopped while in use: locks last while their takers live; run 'rlfs unmount' or 'rlfs mount' on it", k.Dir)
	}
	return nil
}

// beginStop has the server unmount. A later server is told again.
func (k *keeper) beginStop() {
	if !k.Stopping {
		k.Stopping = true
		announceStop()
		k.send(stop)
	}
}

// send sends the server a message. It never waits, since the server may be stopped.
func (k *keeper) send(what kind) {
	send(k.Link, header{Kind: what, Server: int32(k.server.pid)}, body{Restarts: k.Restarts, Changes: k.Changes}, unix.MSG_DONTWAIT)
}

// reap collects every child that has ended. The keeper is a subreaper, so those include the servers
// that a holder has forked.
func (k *keeper) reap() {
	for {
		var exit unix.WaitStatus
		pid, _ := unix.Wait4(-1, &exit, unix.WNOHANG, nil)
		if pid <= 0 {
			return
		}
		if pid == k.server.pid {
			k.server.dead = true
			k.server.exit = &exit
		} else if k.server.pid == 0 {
			if k.server.early == nil {
				k.server.early = map[int]*unix.WaitStatus{}
			}
			k.server.early[pid] = &exit
		}
	}
}

// readLink handles the messages that are waiting.
func (k *keeper) readLink() error {
	for {
		m, ok := receive(k.Link, k.buf, unix.MSG_DONTWAIT)
		if !ok {
			return nil
		}
		if err := k.handle(m); err != nil {
			return err
		}
	}
}

// handle acts on one message. The link outlasts each server, so those about an earlier one are
// ignored.
func (k *keeper) handle(m message) error {
	s := &k.server
	if m.Kind == forked && s.pid == 0 {
		s.pid = int(m.Server)
		s.exit = s.early[s.pid]
		s.dead = unix.Kill(s.pid, 0) == unix.ESRCH
	}
	if m.Kind == holderStarted && (int(m.Server) != s.pid || s.dead && k.HolderOf != s.pid) {
		// Its server never began. If that is still there, as a wrapper's child can be, it would fork one holder after another.
		k.signal(int(m.Server), unix.SIGKILL)
		k.signal(int(m.Value), unix.SIGKILL)
		return nil
	}
	if int(m.Server) != s.pid {
		return nil
	}
	switch m.Kind {
	case holderStarted:
		k.adoptHolder(int(m.Value))
	case mounted:
		k.Source = m.Source
		k.Dir = m.Dir
		k.Dev = m.Dev
		k.listen()
		k.send(proceed)
	case serving:
		s.servingSince = time.Now()
		s.warnings = convert[string](m.Texts)
		k.Release = m.Release
		k.takeSettings(m.Settings)
	case described:
		k.takeSettings(m.Settings)
	case requestBlamed:
		k.shortLived = 0
	case stopping:
		k.beginStop()
	case busy:
		announceBusy(string(m.Texts[0]))
	case failed:
		s.dead = true
		s.failure = string(m.Texts[0])
		s.cannotStart = !m.Shortage
	case died:
		s.dead = true
		if m.Value != 0 {
			s.failure = "it cannot be run: " + unix.Errno(m.Value).Error()
			s.cannotStart = !shortage.Is(unix.Errno(m.Value))
		}
	case ended:
		return errUnmounted
	}
	return nil
}

// adoptHolder takes the word that a server has a descriptor holder. For a new server it kills the
// old holder, which would keep open whatever that server closes, and then lets the server begin.
func (k *keeper) adoptHolder(pid int) {
	if k.HolderOf == k.server.pid {
		k.Holder = pid
		k.server.holderReplaced = true
		return
	}
	hadHolder := k.signal(k.Holder, unix.SIGKILL)
	if hadHolder {
		for began := time.Now(); !proc.CanNoLongerAct(k.Holder) && time.Since(began) < time.Second; {
			time.Sleep(100 * time.Microsecond)
		}
	}
	k.Holder = pid
	k.HolderOf = k.server.pid
	k.send(proceed)
	if k.Stopping {
		k.send(stop)
	}
}

// awaitServerEnd kills the server if need be, and returns when it can do nothing more. A thread
// that is held up in the source delays that.
func (k *keeper) awaitServerEnd() error {
	s := &k.server
	if s.pid == 0 {
		return nil
	}
	if s.exit == nil {
		k.signal(s.pid, unix.SIGKILL)
	}
	reaped := func() bool { return s.exit != nil }
	for pause := time.Millisecond; !reaped() && !proc.CanNoLongerAct(s.pid); pause = min(pause+pause/4, 100*time.Millisecond) {
		if err := k.await(pause, reaped); err != nil {
			return err
		}
	}
	k.reap()
	if stat, err := proc.ReadStat(proc.PIDInProc(s.pid)); !reaped() && err == nil {
		s.exit = &stat.Exit
	}
	s.dead = true
	return k.readLink()
}
