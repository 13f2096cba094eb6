package main

import (
	"os"
	"os/exec"
	"slices"
	"strconv"
	"sync"

	"github.com/rlfs/rlfs/cmd/rlfs/internal/ignored"
	"github.com/rlfs/rlfs/internal/sandbox"
	"github.com/rlfs/rlfs/internal/tracer"
	"golang.org/x/sys/unix"
)

// An audit's child is this program at first, and then becomes the command. It has a socket to its parent, on
// which it says when it can be traced, and whether it has failed. The exec closes the socket.

// auditedFlag is its first argument. Then come the socket, the tracer's pid or 0, and DIR... -- COMMAND...
const auditedFlag = "--audited"

// An auditedCommand is the parent's side of that.
type auditedCommand struct {
	*exec.Cmd
	link *os.File
}

func startAudited(command sandbox.Command, tracerPID int, dirs []string) (*auditedCommand, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(pair[1])
	// ExtraFiles would take descriptor 3, which may be one that the command is to inherit.
	if _, err := unix.FcntlInt(uintptr(pair[1]), unix.F_SETFD, 0); err != nil {
		return nil, err
	}
	args := slices.Concat([]string{os.Args[0], auditedFlag, strconv.Itoa(pair[1]), strconv.Itoa(tracerPID)}, dirs, []string{"--"}, command.Args)
	child := &exec.Cmd{Path: "/proc/self/exe", Args: args, Env: command.Env, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr}
	return &auditedCommand{child, os.NewFile(uintptr(pair[0]), "link")}, child.Start()
}

// attach has a child traced, and lets it go on. If that fails, the child is ended.
func (c *auditedCommand) attach(trace func() error) error {
	message := make([]byte, 1)
	_, err := c.link.Read(message)
	if err == nil {
		err = trace()
	}
	if err == nil {
		_, err = c.link.Write(message)
	}
	if err != nil {
		_ = c.Process.Kill()
		_ = c.Wait() // it reports the kill
	}
	return err
}

// whenRunning calls a function once the child has become the command. Its result waits to tell whether it has.
func (c *auditedCommand) whenRunning(do func()) (hasRun func() bool) {
	hasRun = sync.OnceValue(func() bool {
		if size, _ := c.link.Read(make([]byte, 1)); size > 0 {
			return false
		}
		do()
		return true
	})
	go hasRun()
	return hasRun
}

// becomeAudited is the life of the child. It returns only if it has failed.
func becomeAudited(args []string) error {
	link, linkErr := strconv.Atoi(args[0])
	tracerPID, pidErr := strconv.Atoi(args[1])
	if linkErr != nil || pidErr != nil {
		return usageError("%s is for 'rlfs audit' alone", auditedFlag)
	}
	unix.CloseOnExec(link)
	defer func() { _, _ = unix.Write(link, []byte{0}) }()
	// systemd has passed its sockets to the audit, which passes them on.
	if os.Getenv("LISTEN_PID") == strconv.Itoa(os.Getppid()) {
		if err := os.Setenv("LISTEN_PID", strconv.Itoa(os.Getpid())); err != nil {
			return err
		}
	}
	sandbox.ReportFailureTo(link)
	if tracerPID == 0 {
		return execute(rootCommand(), append([]string{"protect"}, args[2:]...))
	}

	command, err := findCommand(args[3:], os.Environ())
	if err != nil {
		return err
	}
	ignored.Restore()
	tracer.Allow(tracerPID)
	message := make([]byte, 1)
	_, _ = unix.Write(link, message) // if it fails, so does the read
	if size, _ := unix.Read(link, message); size != 1 {
		return exitError{status: exitUnprotected}
	}
	if err := tracer.Confine(); err != nil {
		return exitError{exitUnprotected, err}
	}
	return exitError{exitUnprotected, sandbox.Exec(nil, command)}
}
