package kit

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Died is the answer of a peer that has ended.
const Died = "died"

type socket struct {
	path     string
	listener *net.UnixListener
}

// Peer is a process of test/internal/peer.
type Peer struct {
	// PID is as the test sees it.
	PID   int
	w     *World
	conn  *net.UnixConn
	lines *bufio.Reader
	pidfd int
	cmd   *exec.Cmd
	// Stderr is what the process has printed, once Reap has returned.
	Stderr strings.Builder
}

// Peer starts a peer.
func (w *World) Peer() *Peer { return w.start(exec.Command(w.program("test/internal/peer")), false) }

// CrashingPeer starts a peer with crash points and a setting for them, such as RLFS_CRASH=3.
func (w *World) CrashingPeer(setting string) *Peer {
	cmd := exec.Command(build(w.T, "test/internal/peer", "-tags=rlfs_crash"))
	cmd.Env = append(os.Environ(), setting)
	return w.start(cmd, true)
}

// ContainedPeer starts a peer as pid 1 of a namespace of its own.
func (w *World) ContainedPeer() *Peer {
	NeedRoot(w.T)
	return w.start(exec.Command("unshare", "--pid", "--fork", "--kill-child", "--mount-proc", w.program("test/internal/peer")), true)
}

// PeerWithOwnShm starts a peer that has a /dev/shm of its own, after some shell commands in its
// mount namespace.
func (w *World) PeerWithOwnShm(commands ...string) *Peer {
	return w.PeerAfter(append(commands, "mount -t tmpfs -o mode=1777 shm /dev/shm")...)
}

// PeerAfter starts a peer in a mount namespace of its own, after some shell commands there.
func (w *World) PeerAfter(commands ...string) *Peer {
	NeedRoot(w.T)
	script := strings.Join(append(commands, `exec "$0" "$1"`), " && ")
	return w.start(exec.Command("unshare", "--mount", "sh", "-c", script, w.program("test/internal/peer")), false)
}

func (w *World) start(cmd *exec.Cmd, quiet bool) *Peer {
	w.T.Helper()
	if w.socket == nil {
		path := "@" + w.Prefix
		listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
		Must(w.T, err)
		w.socket = &socket{path, listener}
		w.T.Cleanup(func() { _ = listener.Close() })
	}
	p := &Peer{w: w, cmd: cmd}
	cmd.Args = append(cmd.Args, w.socket.path)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL}
	if cmd.Stderr = os.Stderr; quiet {
		cmd.Stderr = &p.Stderr
	}
	Must(w.T, cmd.Start())
	p.accept()
	return p
}

func (p *Peer) accept() {
	t := p.w.T
	listener := p.w.socket.listener
	t.Helper()
	Must(t, listener.SetDeadline(time.Now().Add(Patience)))
	conn, err := listener.AcceptUnix()
	Must(t, err)
	raw, err := conn.SyscallConn()
	Must(t, err)
	Must(t, raw.Control(func(fd uintptr) {
		cred, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		Must(t, err)
		p.PID = int(cred.Pid)
	}))
	p.conn = conn
	p.lines = bufio.NewReader(conn)
	p.pidfd, err = unix.PidfdOpen(p.PID, 0)
	Must(t, err)
	t.Cleanup(func() { p.Signal(unix.SIGKILL); p.release(time.Second) })
	p.Answer()
}

// Send starts a command.
func (p *Peer) Send(command string, args ...any) { fmt.Fprintf(p.conn, command+"\n", args...) }

// Answer returns the next answer, or Died.
func (p *Peer) Answer() string {
	p.w.T.Helper()
	answer, ok := p.AnswerWithin(10 * Patience)
	if !ok {
		p.w.T.Fatalf("peer %d does not answer", p.PID)
	}
	return answer
}

// AnswerWithin is Answer, or false if none comes in time.
func (p *Peer) AnswerWithin(limit time.Duration) (string, bool) {
	_ = p.conn.SetReadDeadline(time.Now().Add(limit))
	line, err := p.lines.ReadString('\n')
	if err != nil {
		return Died, !os.IsTimeout(err)
	}
	return strings.TrimSuffix(line, "\n"), true
}

// Ask runs a command.
func (p *Peer) Ask(command string, args ...any) string {
	p.w.T.Helper()
	p.Send(command, args...)
	return p.Answer()
}

// Gets expects the answer to the command sent last.
func (p *Peer) Gets(want string) {
	p.w.T.Helper()
	if got, answered := p.AnswerWithin(Patience); got != want || !answered {
		p.w.T.Fatalf("peer %d got %q (answered: %v), want %q; locks: %+v", p.PID, got, answered, want, p.w.Locks())
	}
}

// Expect runs a command and expects its answer.
func (p *Peer) Expect(want, command string, args ...any) {
	p.w.T.Helper()
	p.Send(command, args...)
	p.Gets(want)
}

// Do runs commands, separated by semicolons, that must succeed.
func (p *Peer) Do(commands string, args ...any) *Peer {
	p.w.T.Helper()
	for command := range strings.SplitSeq(fmt.Sprintf(commands, args...), ";") {
		p.Expect("ok", "%s", command)
	}
	return p
}

// Blocks starts a wait, and returns once it is in the queue.
func (p *Peer) Blocks(command string, args ...any) {
	p.w.T.Helper()
	p.Send(command, args...)
	Until(p.w.T, "it waits", func() bool { return p.w.Waiters(p.PID) > 0 })
}

// Spawn runs a command that starts a new program, such as fork or exec, and returns that.
func (p *Peer) Spawn(command string) *Peer {
	p.w.T.Helper()
	if p.Send("%s", command); strings.HasPrefix(command, "fork") {
		p.Gets("ok")
	}
	next := &Peer{w: p.w}
	next.accept()
	return next
}

// Signal is safe after the process has gone.
func (p *Peer) Signal(signal unix.Signal) { _ = unix.PidfdSendSignal(p.pidfd, signal, nil, 0) }

func (p *Peer) exits(limit time.Duration) bool {
	for {
		if n, err := unix.Poll([]unix.PollFd{{Fd: int32(p.pidfd), Events: unix.POLLIN}}, int(limit.Milliseconds())); err != unix.EINTR {
			return n > 0
		}
	}
}

// Kill returns when the process is dead. It stays a zombie until Reap.
func (p *Peer) Kill() {
	p.w.T.Helper()
	if p.Signal(unix.SIGKILL); !p.exits(Patience) {
		p.w.T.Fatalf("peer %d cannot be killed", p.PID)
	}
}

// Reap lets the process close its files and exit, and collects it.
func (p *Peer) Reap() {
	p.w.T.Helper()
	if !p.release(Patience) {
		p.w.T.Fatalf("peer %d does not exit", p.PID)
	}
}

func (p *Peer) release(limit time.Duration) bool {
	if p.pidfd < 0 {
		return true
	}
	_ = p.conn.Close()
	exited := p.exits(limit)
	if exited && p.cmd != nil {
		_ = p.cmd.Wait()
	}
	_ = unix.Close(p.pidfd)
	p.pidfd = -1
	return exited
}
