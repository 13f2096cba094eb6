// Command peer is a process that tests control. It connects to the socket that
// its argument names, sends its pid, and answers each line with a line.
//
//	open NAME PATH           through the library; mopen mirrors, and kopen is for kernel calls
//	lock NAME r|w|u START LENGTH, wait …, query …
//	timed NAME MILLISECONDS START LENGTH
//	close NAME, fd NAME, fair NAME, dup NAME NEW, dup2 NAME NEW NUMBER
//	write NAME OFFSET TEXT, closecopy NAME, undetected, become UID
//	group GID                sets RL_SHM_GROUP, so that a mount's tables cannot be joined
//	confine ERRNO            runs this program again, with pidfd_open giving that
//	fork [sh], exec, plainexec    the new program calls its Files "0", "1" and so on
//
// guards.go has the commands for Guards, and work.go those that run a workload.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/rllock"
)

type file interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Fd() uintptr
	Fcntl(cmd int, lk *unix.Flock_t) error
}

type kernelFile struct{ *os.File }

func (k kernelFile) Fcntl(cmd int, lk *unix.Flock_t) error {
	for {
		if err := unix.FcntlFlock(k.Fd(), cmd, lk); err != unix.EINTR {
			return err
		}
	}
}

var (
	files = map[string]file{}
	types = map[string]int16{"r": unix.F_RDLCK, "w": unix.F_WRLCK, "u": unix.F_UNLCK}
)

func main() {
	runtime.LockOSThread() // a mount takes a lock to be its thread's
	inherited, err := rllock.Init()
	if err != nil {
		log.Fatal(err)
	}
	for i, f := range inherited {
		files[strconv.Itoa(i)] = f
	}
	conn, err := net.Dial("unix", os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	fmt.Fprintln(conn, os.Getpid())
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		words := strings.Fields(lines.Text())
		fmt.Fprintln(conn, describe(obey(words[0], words[1:])))
	}
	for _, f := range files {
		_ = f.Close()
	}
}

func describe(answer any, err error) any {
	var errno unix.Errno
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	case errors.As(err, &errno):
		return unix.ErrnoName(errno)
	case err != nil:
		return err
	case answer == nil:
		return "ok"
	}
	return answer
}

func number(word string) int64 {
	n, err := strconv.ParseInt(word, 0, 64)
	if err != nil {
		log.Fatal(err)
	}
	return n
}

func lockOf(args []string) *unix.Flock_t {
	return &unix.Flock_t{Type: types[args[0]], Start: number(args[1]), Len: number(args[2])}
}

func open(how, path string) (file, error) {
	if how != "kopen" {
		f, err := rllock.Open(path, os.O_RDWR|os.O_CREATE, 0o666)
		if how == "mopen" && err == nil {
			err = f.Mirror()
		}
		return f, err
	}
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	return kernelFile{f}, err
}

func obey(command string, args []string) (answer any, err error) {
	var f file
	if len(args) > 0 {
		f = files[args[0]]
	}
	switch command {
	case "open", "mopen", "kopen":
		files[args[0]], err = open(command, args[1])
	case "lock":
		err = f.Fcntl(unix.F_SETLK, lockOf(args[1:]))
	case "wait":
		err = f.Fcntl(unix.F_SETLKW, lockOf(args[1:]))
	case "query":
		return query(f, lockOf(args[1:]))
	case "timed":
		ctx, cancel := context.WithTimeout(context.Background(), time.Duration(number(args[1]))*time.Millisecond)
		defer cancel()
		err = f.(*rllock.File).Lock(ctx, number(args[2]), number(args[3]))
	case "write":
		_, err = f.WriteAt([]byte(args[2]), number(args[1]))
	case "close":
		err = f.Close()
	case "closecopy":
		fd, _ := unix.Dup(int(f.Fd()))
		err = unix.Close(fd)
	case "become":
		id := int(number(args[0]))
		err = errors.Join(syscall.Setgroups(nil), syscall.Setgid(id), syscall.Setuid(id))
	case "group":
		err = os.Setenv("RL_SHM_GROUP", args[0])
	case "confine":
		err = confine(uint32(number(args[0])))
	case "fd":
		answer = f.Fd()
	case "fair":
		f.(*rllock.File).SetFair(true)
	case "undetected":
		rllock.SetDeadlockDetection(false)
	case "dup":
		files[args[1]], err = f.(*rllock.File).Dup()
	case "dup2":
		files[args[1]], err = f.(*rllock.File).Dup2(int(number(args[2])))
	case "fork":
		cmd := exec.Command(os.Args[0], os.Args[1])
		if cmd.Stderr = os.Stderr; len(args) > 0 {
			cmd = exec.Command("sh", "-c", `"$0" "$1"; true`, os.Args[0], os.Args[1])
		}
		err = rllock.Fork(cmd)
	case "exec":
		err = rllock.Exec(os.Args[0], os.Args, os.Environ())
	case "plainexec":
		err = syscall.Exec(os.Args[0], os.Args, os.Environ())
	case "acquire", "release", "store", "churnguards":
		err = obeyGuards(command, f.(*rllock.File), args[1:])
	default:
		return work(command, f, args)
	}
	return answer, err
}

func query(f file, lk *unix.Flock_t) (any, error) {
	if err := f.Fcntl(unix.F_GETLK, lk); err != nil || lk.Type == unix.F_UNLCK {
		return "free", err
	}
	return fmt.Sprintf("%c %d %d by %d", "rw"[lk.Type], lk.Start, lk.Len, lk.Pid), nil
}

func confine(errno uint32) error {
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_PIDFD_OPEN, Jt: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | errno},
	}
	program := &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	_ = unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(program))); errno != 0 {
		return errno
	}
	return syscall.Exec(os.Args[0], os.Args, os.Environ())
}
