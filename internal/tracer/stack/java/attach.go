// Package java reads the stacks of HotSpot from a thread dump, which it asks for as jstack does. The thread
// stays in its system call meanwhile, and counts for the VM as being at a safepoint.
//
// VM.mu keeps one VM's dumps apart, and is taken before Attachments.mu.
package java

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/tracer/stack"
	"golang.org/x/sys/unix"
)

// patience bounds a dump.
const patience = 3 * time.Second

// Attachments has the files that dumps have made. Its zero value has none.
type Attachments struct {
	mu    sync.Mutex // guards files
	files []string
}

// Close removes those that are left. A VM removes its socket only if it ends normally.
func (a *Attachments) Close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, name := range a.files {
		_ = os.Remove(name) // most have gone
	}
}

func (a *Attachments) add(names ...string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.files = append(slices.DeleteFunc(a.files, proc.Missing), names...)
}

// A VM is one process's.
type VM struct {
	all *Attachments
	pid int
	// statistics is the path of its file of counters, if it has one.
	statistics string

	mu sync.Mutex // guards err
	// err is set once a dump has failed, so that it costs its time only once.
	err error
}

// Detect returns nil unless a thread's process has a VM.
func (a *Attachments) Detect(t *stack.Thread) *VM {
	vm, isJava := &VM{all: a, pid: t.Image.PID}, false
	for _, m := range t.Image.Mappings {
		isJava = isJava || path.Base(m.Path) == "libjvm.so"
		if strings.Contains(m.Path, "/hsperfdata_") {
			vm.statistics = m.Path
		}
	}
	if !isJava {
		return nil
	}
	return vm
}

// Take implements stack.Runtime.
func (vm *VM) Take(t *stack.Thread) (*stack.Trace, error) {
	thread := innerID(t.ID)
	return stack.InBackground(func() ([]findings.Frame, error) {
		vm.mu.Lock()
		defer vm.mu.Unlock()
		var dump string
		if vm.err == nil {
			dump, vm.err = vm.dump(time.Now().Add(patience))
		}
		if vm.err != nil {
			return nil, fmt.Errorf("the Java VM gave no thread dump: %w", vm.err)
		}
		return framesOf(dump, thread)
	}), nil
}

// innerID returns a thread's id in its own pid namespace.
func innerID(thread int) int {
	ids := strings.Fields(proc.Field(proc.Read(thread, "status"), "NSpid"))
	if len(ids) > 0 {
		thread, _ = strconv.Atoi(ids[len(ids)-1])
	}
	return thread
}

func (vm *VM) inRoot(name string) string { return fmt.Sprintf("/proc/%d/root%s", vm.pid, name) }

// dump speaks the protocol of LinuxAttachListener::read_request, in HotSpot's attachListener_linux.cpp.
func (vm *VM) dump(deadline time.Time) (string, error) {
	socket := fmt.Sprint("/tmp/.java_pid", innerID(vm.pid))
	if proc.Missing(vm.inRoot(socket)) {
		if err := vm.startListener(socket, deadline); err != nil {
			return "", err
		}
	}
	conn, err := (&net.Dialer{Deadline: deadline}).Dial("unix", vm.inRoot(socket))
	if err != nil {
		return "", err
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(deadline)
	if _, err := io.WriteString(conn, "1\x00threaddump\x00\x00\x00\x00"); err != nil {
		return "", err
	}
	const maxDump = 64 << 20
	answer, err := io.ReadAll(io.LimitReader(conn, maxDump))
	return string(answer), err
}

// startListener sends SIGQUIT, which starts the listener if a file asks for that (signal_thread_entry in
// os.cpp). Otherwise the signal would print a dump among the program's output.
func (vm *VM) startListener(socket string, deadline time.Time) error {
	if !vm.allowsAttach() {
		return errors.New("its attach mechanism may be turned off")
	}
	trigger := fmt.Sprint("/tmp/.attach_pid", innerID(vm.pid))
	file, err := os.OpenFile(vm.inRoot(trigger), os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	file.Close()
	ownTmp, _ := proc.InodeAt("/tmp")
	if theirs, _ := proc.InodeAt(vm.inRoot("/tmp")); theirs == ownTmp {
		vm.all.add(socket, trigger)
	}
	if err := unix.Kill(vm.pid, unix.SIGQUIT); err != nil {
		return err
	}
	for proc.Missing(vm.inRoot(socket)) {
		if time.Now().After(deadline) {
			return os.ErrDeadlineExceeded // the file stays, since the VM may yet look for it
		}
		time.Sleep(time.Millisecond)
	}
	return os.Remove(vm.inRoot(trigger))
}

// hiddenOptions matches what turns the attach mechanism off, and the files of options that may.
var hiddenOptions = regexp.MustCompile(`DisableAttachMechanism|OptionsFile=|-XX:Flags=|[\x00= ]@`)

func (vm *VM) allowsAttach() bool {
	caught, _ := strconv.ParseUint(proc.Field(proc.Read(vm.pid, "status"), "SigCgt"), 16, 64)
	if caught&(1<<(unix.SIGQUIT-1)) == 0 {
		return false
	}
	// This counter's first character says so (RuntimeService::init in runtimeService.cpp).
	counters, _ := os.ReadFile(vm.inRoot(vm.statistics))
	if _, value, found := bytes.Cut(counters, []byte("sun.rt.jvmCapabilities\x00")); found {
		return bytes.HasPrefix(bytes.TrimLeft(value, "\x00"), []byte("1"))
	}
	return !hiddenOptions.Match(slices.Concat(proc.Read(vm.pid, "cmdline"), proc.Read(vm.pid, "environ")))
}
