package keeper

import (
	"errors"
	"log/slog"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A fixture is a keeper whose servers and descriptor holders are processes that only sleep. The test
// sends their messages for them.
type fixture struct {
	*keeper
	t          *testing.T
	serversEnd int
}

func newFixture(t *testing.T) *fixture {
	link, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = errors.Join(unix.Close(link[0]), unix.Close(link[1])) })
	f := &fixture{keeper: &keeper{log: slog.New(slog.DiscardHandler)}, t: t, serversEnd: link[1]}
	f.Link = link[0]
	f.buf = make([]byte, maxMessage)
	f.Group = f.spawn()
	return f
}

// spawn starts a process in the servers' group. The first one leads it.
func (f *fixture) spawn() int {
	sleeper := exec.Command("sleep", "infinity")
	sleeper.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: f.Group}
	if err := sleeper.Start(); err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() { _ = errors.Join(sleeper.Process.Kill(), sleeper.Wait()) })
	return sleeper.Process.Pid
}

// hear gives the keeper a message from a server or its holder.
func (f *fixture) hear(what kind, server, value int, b body) error {
	send(f.serversEnd, header{what, int32(server), int32(value)}, b, 0)
	return f.readLink()
}

// begin takes a new server as far as the keeper's proceed.
func (f *fixture) begin() (pid, holder int) {
	pid, holder = f.spawn(), f.spawn()
	f.server = server{}
	_ = f.hear(forked, pid, 0, body{})
	_ = f.hear(holderStarted, pid, holder, body{})
	return pid, holder
}

func (f *fixture) expectSent(want ...kind) {
	f.t.Helper()
	var got []kind
	for {
		m, ok := receive(f.serversEnd, f.buf, unix.MSG_DONTWAIT)
		if !ok {
			break
		}
		got = append(got, m.Kind)
	}
	if !slices.Equal(got, want) {
		f.t.Fatalf("the keeper has sent %v, not %v", got, want)
	}
}

func (f *fixture) expectKilled(pid int) {
	f.t.Helper()
	var info unix.Siginfo
	watchdog := time.AfterFunc(time.Minute, func() { panic("the process was not killed") })
	defer watchdog.Stop()
	if err := unix.Waitid(unix.P_PID, pid, &info, unix.WEXITED|unix.WNOWAIT, nil); err != nil {
		f.t.Fatal(err)
	}
}

func TestAServerProceedsOnlyWithAHolderOfItsOwn(t *testing.T) {
	f := newFixture(t)
	_, oldHolder := f.begin()
	f.expectSent(proceed)

	f.server = server{}
	next, holder := f.spawn(), f.spawn()
	_ = f.hear(forked, next, 0, body{})
	f.expectSent()
	if proc.CanNoLongerAct(oldHolder) {
		t.Fatal("the old holder has gone before there is a new one")
	}
	_ = f.hear(holderStarted, next, holder, body{})
	f.expectKilled(oldHolder)
	f.expectSent(proceed)
	if f.Holder != holder || f.server.startedOrDead() {
		t.Fatalf("holder %d, server %+v", f.Holder, f.server)
	}
}

func TestAnEarlierServersMessagesChangeNothing(t *testing.T) {
	f := newFixture(t)
	earlier, _ := f.begin()
	_, holder := f.begin()
	f.expectSent(proceed, proceed)
	for _, what := range []kind{forked, serving, died, failed, stopping, ended} {
		if err := f.hear(what, earlier, 0, body{Texts: [][]byte{nil}}); err != nil || f.server.startedOrDead() || f.Stopping {
			t.Fatalf("after message %d: %v, %+v", what, err, f.server)
		}
	}

	lateHolder := f.spawn()
	_ = f.hear(holderStarted, earlier, lateHolder, body{})
	f.expectKilled(earlier)
	f.expectKilled(lateHolder)
	f.expectSent()
	if f.Holder != holder {
		t.Fatal("the earlier server's holder was adopted")
	}
}

func TestASecondHolderOfOneServerAsksForARestart(t *testing.T) {
	f := newFixture(t)
	pid, _ := f.begin()
	second := f.spawn()
	_ = f.hear(holderStarted, pid, second, body{})
	f.expectSent(proceed) // from begin alone
	if f.Holder != second || !f.server.holderReplaced {
		t.Fatalf("holder %d, server %+v", f.Holder, f.server)
	}
}

func TestAStopOutlastsTheServerThatWasTold(t *testing.T) {
	f := newFixture(t)
	pid, _ := f.begin()
	_ = f.hear(stopping, pid, 0, body{})
	f.expectSent(proceed, stop)
	pid, _ = f.begin()
	f.expectSent(proceed, stop)
	if err := f.hear(ended, pid, 0, body{}); err != errUnmounted {
		t.Fatal(err)
	}
}

func TestOnlyALastingFailureCountsAgainstTheMount(t *testing.T) {
	for name, c := range map[string]struct {
		what        kind
		errno       unix.Errno
		shortage    bool
		cannotStart bool
	}{
		"a plain death":        {what: died},
		"no binary":            {what: died, errno: unix.ENOENT, cannotStart: true},
		"no memory to execute": {what: died, errno: unix.ENOMEM},
		"a refusal to serve":   {what: failed, cannotStart: true},
		"a shortage":           {what: failed, shortage: true},
	} {
		f := newFixture(t)
		pid, _ := f.begin()
		_ = f.hear(c.what, pid, int(c.errno), body{Texts: [][]byte{[]byte("why")}, Shortage: c.shortage})
		if !f.server.dead || f.server.cannotStart != c.cannotStart {
			t.Errorf("%s: %+v", name, f.server)
		}
	}
}

func TestTheMountIsGivenUpAtTheTenthFailedStartInARow(t *testing.T) {
	// There is no holder, so a keeper that goes on trying fails for that reason instead.
	for _, c := range []struct {
		before      int
		cannotStart bool
		want        string
	}{{8, true, errNoHolder.Error()}, {9, false, errNoHolder.Error()}, {9, true, "10 servers in a row"}} {
		f := newFixture(t)
		f.failedStarts = c.before
		f.server = server{dead: true, cannotStart: c.cannotStart}
		if err := f.replaceDeadServer(); !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestAPIDOutsideTheServersGroupGetsNoSignal(t *testing.T) {
	f := newFixture(t)
	other := newFixture(t).spawn()
	if f.signal(other, 0) || f.signal(0, 0) || !f.signal(f.spawn(), 0) {
		t.Fatal("a process was taken for one of the group, or the other way round")
	}
}
