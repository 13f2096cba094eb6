package tracer

import (
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/tracer/auditor"
	"golang.org/x/sys/unix"
)

// Flag is the one argument of a tracer process.
const Flag = "--tracer"

// A request goes to the tracer, once. It is followed by the end of the stream when the command has ended.
type request struct {
	auditor.Options
	PID int
}

// A batch comes from the tracer. The first says only whether it could attach.
type batch struct {
	Refusal  string
	Findings []findings.Finding
	LeftOut  int
	Notices  []string
	// Summary is in the last.
	Summary *auditor.Summary
}

// A Session is one with a tracer process.
type Session struct {
	process *exec.Cmd
	socket  *os.File
	summary chan *auditor.Summary
}

// Start starts a tracer, which waits for Attach.
func Start() (*Session, error) {
	if !proc.IsOwnNamespace() {
		return nil, errors.New("/proc is not that of this pid namespace: mount a proc filesystem there")
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	theirs := os.NewFile(uintptr(pair[1]), "tracer")
	defer theirs.Close()
	s := &Session{socket: os.NewFile(uintptr(pair[0]), "tracer"), summary: make(chan *auditor.Summary, 1)}
	s.process = &exec.Cmd{Path: "/proc/self/exe", Args: []string{"rlfs", Flag}, Dir: "/", Stdin: theirs, SysProcAttr: &syscall.SysProcAttr{Setsid: true}}
	if err := s.process.Start(); err != nil {
		return nil, fmt.Errorf("cannot start the tracer: %w", err)
	}
	return s, nil
}

// PID returns the tracer's.
func (s *Session) PID() int { return s.process.Process.Pid }

// Allow lets a tracer attach to this process, though it is not an ancestor. It fails only without Yama, which is what would forbid that.
func Allow(tracer int) { _ = unix.Prctl(unix.PR_SET_PTRACER, uintptr(tracer), 0, 0, 0) }

// Attach returns once a process, which has called Allow, is traced. found and notice are then called from another goroutine, until Finish.
func (s *Session) Attach(pid int, options auditor.Options, found func([]findings.Finding, int), notice func(string)) error {
	_ = gob.NewEncoder(s.socket).Encode(request{options, pid}) // if it fails, so does the answer
	decoder := gob.NewDecoder(s.socket)
	var first batch
	if err := decoder.Decode(&first); err != nil {
		first.Refusal = "the tracer has been killed"
	}
	if first.Refusal != "" {
		_ = s.process.Wait() // the refusal says more than its status
		return fmt.Errorf("%s: %s", first.Refusal, cureOfRefusal(pid))
	}
	go func() {
		defer close(s.summary)
		for {
			var next batch
			if decoder.Decode(&next) != nil {
				return
			}
			for _, line := range next.Notices {
				notice(line)
			}
			found(next.Findings, next.LeftOut)
			if next.Summary != nil {
				s.summary <- next.Summary
				return
			}
		}
	}()
	return nil
}

func cureOfRefusal(pid int) string {
	if other := proc.Field(proc.Read(pid, "status"), "TracerPid"); other != "0" && other != "" {
		return "the command is traced already, by pid " + other + ": run it outside strace, a debugger or another audit, or use 'rlfs audit DIR -- COMMAND'"
	}
	scope, _ := os.ReadFile("/proc/sys/kernel/yama/ptrace_scope") // a kernel without Yama has none
	if level := strings.TrimSpace(string(scope)); level == "2" || level == "3" {
		return "kernel.yama.ptrace_scope is " + level + ": have it set to 1, or use 'rlfs audit DIR -- COMMAND'"
	}
	return "a sandbox forbids ptrace: allow it (docker --cap-add SYS_PTRACE, systemd SystemCallFilter=ptrace), or use 'rlfs audit DIR -- COMMAND'"
}

// Confine gives the calling thread the filter. It follows Attach, and precedes the command's exec.
func Confine() error {
	if err := filter.Install(); err != nil {
		return fmt.Errorf("cannot install a seccomp filter: %w: allow seccomp(2), or use 'rlfs audit DIR -- COMMAND'", err)
	}
	return nil
}

// Finish follows the command's end, and returns when its findings have been passed on.
func (s *Session) Finish() auditor.Summary {
	_ = unix.Shutdown(int(s.socket.Fd()), unix.SHUT_WR) // it fails only if the tracer has gone
	summary := <-s.summary
	if summary == nil {
		summary = &auditor.Summary{Unwatched: []string{"the tracer was killed, and the command with it"}}
	}
	if summary.LeftRunning == 0 {
		_ = s.process.Wait() // it has files to remove
	}
	return *summary
}
