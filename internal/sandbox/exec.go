package sandbox

import (
	"cmp"
	"fmt"
	"os"
	"reflect"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/rawfork"
	"github.com/rlfs/rlfs/internal/sys/text"
)

// Only a process with one thread can change its user namespace, and Go always has several. So Exec
// prepares a list of system calls, ends every other thread, and makes the calls without Go's runtime.

// A Command is what Exec becomes.
type Command struct {
	Path      string
	Args, Env []string
	// Status is the exit status if a mount cannot be attached, and CannotRun if the command cannot be executed.
	Status, CannotRun int
}

// A step is one system call.
type step struct {
	number uintptr
	args   [5]uintptr
	// failure begins the message if it fails, and status is the exit status then. Without a
	// message, a failure is passed over.
	failure []byte
	status  uintptr
	// If the call succeeds, so many steps after it are left out. If it fails with another errno than
	// tolerated, which may be 0, the process ends.
	skips     int
	tolerated int
}

// usesResult, as a step's first argument, stands for the result of the step before.
const usesResult = ^uintptr(0) - 1

type plan struct {
	steps    []step
	messages [unix.EHWPOISON + 1][]byte // by errno
	status   int
	pinned   []unsafe.Pointer // what the arguments point to

	exitThread, ignore, byDefault signalAction
	all, mask                     unix.Sigset_t
}

// signalAction is the kernel's struct sigaction.
type signalAction struct{ handler, flags, restorer, mask uintptr }

// failureFD is a descriptor, or -1.
var failureFD = -1

// ReportFailureTo has Exec write a byte to a descriptor if it ends the process.
func ReportFailureTo(fd int) { failureFD = fd }

// Exec attaches mounts in a new mount namespace, and replaces this process with a command. It must run
// on the main thread. It returns only if it has changed nothing, and after a later failure it exits.
func Exec(attached []*Mount, command Command) error {
	p := &plan{status: command.Status}
	for errno := range p.messages {
		p.messages[errno] = []byte(unix.Errno(errno).Error() + "\n")
	}
	if len(attached) > 0 {
		if err := p.addMounts(attached); err != nil {
			return err
		}
	}
	if err := p.addExec(command); err != nil {
		return err
	}

	// Go has raised the limit on descriptors, and only this call brings back the inherited one.
	_ = syscall.Exec("/", nil, nil)
	p.prepareSignals()
	p.run()
	return nil
}

// pin keeps memory in place for the plan, and returns its address. The heap never moves.
func (p *plan) pin(memory unsafe.Pointer) uintptr {
	p.pinned = append(p.pinned, memory)
	return uintptr(memory)
}

func (p *plan) text(s string) uintptr { return p.pin(unsafe.Pointer(&append([]byte(s), 0)[0])) }

// add appends a step, which the result points to until the next one is added. failure may be empty.
func (p *plan) add(failure string, number uintptr, args ...uintptr) *step {
	s := step{number: number, status: uintptr(p.status)}
	copy(s.args[:], args)
	if failure != "" {
		s.failure = []byte("rlfs: " + text.Line(failure) + ": ")
	}
	p.steps = append(p.steps, s)
	return &p.steps[len(p.steps)-1]
}

func (p *plan) addMounts(attached []*Mount) error {
	cwd, err := unix.Getwd()
	if err != nil && err != unix.ENOENT { // a directory that has been removed is in no mount
		return fmt.Errorf("find the working directory: %w", err)
	}
	const forbidden = "cannot make a namespace; 'rlfs doctor' says why"
	if needsUserNamespace() {
		p.addUserNamespace(attached[0].users, forbidden)
	}
	p.add(forbidden, unix.SYS_UNSHARE, unix.CLONE_NEWNS)
	p.add(forbidden, unix.SYS_MOUNT, 0, p.text("/"), 0, unix.MS_REC|unix.MS_SLAVE)

	here := p.text("")
	for _, m := range attached {
		failure := "protect " + m.Dir
		dir := p.text(m.Dir)
		p.add(failure, unix.SYS_MOVE_MOUNT, uintptr(m.sentinel), here, rawfork.Here, dir, unix.MOVE_MOUNT_F_EMPTY_PATH)
		p.add(failure, unix.SYS_MOVE_MOUNT, uintptr(m.tree), here, rawfork.Here, dir, unix.MOVE_MOUNT_F_EMPTY_PATH)
		p.add(failure, unix.SYS_MOUNT, 0, dir, 0, unix.MS_REC|unix.MS_SLAVE)
		if m.own.MountLimits != 0 {
			attr := &unix.MountAttr{Attr_set: m.own.MountLimits}
			p.add(failure, unix.SYS_MOUNT_SETATTR, uintptr(m.tree), here, unix.AT_EMPTY_PATH, p.pin(unsafe.Pointer(attr)), unsafe.Sizeof(*attr))
		}
		// The working directory would stay beneath the mount.
		if _, isInside := mounts.Below(cwd, m.Dir); isInside {
			p.add("enter "+cwd+" through the mount", unix.SYS_CHDIR, p.text(cwd))
		}
	}
	return nil
}

// addUserNamespace joins a daemon's namespace, in which that can see the command in /proc. A command
// that is protected already may have no right to, and makes one of its own.
func (p *plan) addUserNamespace(daemons int, failure string) {
	join := len(p.steps)
	p.add("", unix.SYS_SETNS, uintptr(daemons), unix.CLONE_NEWUSER)
	p.add(failure, unix.SYS_UNSHARE, unix.CLONE_NEWUSER)
	for _, file := range [][2]string{
		{"setgroups", "deny"},
		{"uid_map", fmt.Sprintf("%d %[1]d 1", os.Geteuid())},
		{"gid_map", fmt.Sprintf("%d %[1]d 1", os.Getegid())},
	} {
		p.add(failure, unix.SYS_OPENAT, rawfork.Here, p.text("/proc/self/"+file[0]), unix.O_WRONLY|unix.O_CLOEXEC)
		p.add(failure, unix.SYS_WRITE, usesResult, p.text(file[1]), uintptr(len(file[1])))
	}
	p.steps[join].skips = len(p.steps) - join - 1

	// A new user namespace begins with a full bounding set. The exec drops all the other sets.
	for capability := range uintptr(64) {
		if has, err := unix.PrctlRetInt(unix.PR_CAPBSET_READ, capability, 0, 0, 0); err == nil && has == 0 {
			p.add(failure, unix.SYS_PRCTL, unix.PR_CAPBSET_DROP, capability)
		}
	}
}

func (p *plan) addExec(command Command) error {
	env, envErr := syscall.SlicePtrFromStrings(command.Env)
	args, argsErr := syscall.SlicePtrFromStrings(command.Args)
	// A script without #! is the shell's, as for execvp(3).
	shellArgs, _ := syscall.SlicePtrFromStrings(append([]string{"/bin/sh", "--", command.Path}, command.Args[1:]...))
	if err := cmp.Or(envErr, argsErr); err != nil {
		return err
	}
	p.status = command.CannotRun
	envp := p.pin(unsafe.Pointer(&env[0]))
	p.add("", unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, p.pin(unsafe.Pointer(&p.mask)), 0, 8)
	p.add(command.Path, unix.SYS_EXECVE, p.text(command.Path), p.pin(unsafe.Pointer(&args[0])), envp).tolerated = int(unix.ENOEXEC)
	p.add(command.Path, unix.SYS_EXECVE, p.text("/bin/sh"), p.pin(unsafe.Pointer(&shellArgs[0])), envp)
	return nil
}

// endSignal ends a thread. Go lets every thread have it, and by default it does nothing.
const endSignal = unix.SIGURG

// prepareSignals makes the action for endSignal from Go's own, which has what the architecture needs.
func (p *plan) prepareSignals() {
	rawfork.Call(unix.SYS_RT_SIGACTION, uintptr(endSignal), 0, uintptr(unsafe.Pointer(&p.exitThread)), 8, 0)
	p.exitThread.handler = reflect.ValueOf(exitThread).Pointer()
	p.ignore.handler = 1 // SIG_IGN
	p.all.Val[0] = ^p.all.Val[0]
}

//go:nosplit
//go:norace
func exitThread() { rawfork.Call(unix.SYS_EXIT, 0, 0, 0, 0, 0) }

// endOtherThreads leaves this thread alone in the process. Go's runtime must not be used afterwards.
//
//go:nosplit
//go:norace
//go:nocheckptr
func (p *plan) endOtherThreads() {
	// This thread blocks the signal, so the kernel gives it to another.
	rawfork.Call(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, uintptr(unsafe.Pointer(&p.all)), uintptr(unsafe.Pointer(&p.mask)), 8, 0)
	rawfork.Call(unix.SYS_RT_SIGACTION, uintptr(endSignal), uintptr(unsafe.Pointer(&p.exitThread)), 0, 8, 0)
	self := uintptr(rawfork.Call(unix.SYS_GETPID, 0, 0, 0, 0, 0))
	for rawfork.Call(unix.SYS_UNSHARE, unix.CLONE_VM, 0, 0, 0, 0) == -int(unix.EINVAL) {
		rawfork.Call(unix.SYS_KILL, self, uintptr(endSignal), 0, 0, 0)
		rawfork.Call(unix.SYS_SCHED_YIELD, 0, 0, 0, 0, 0)
	}
	// Ignoring the signal discards one that is still pending.
	rawfork.Call(unix.SYS_RT_SIGACTION, uintptr(endSignal), uintptr(unsafe.Pointer(&p.ignore)), 0, 8, 0)
	rawfork.Call(unix.SYS_RT_SIGACTION, uintptr(endSignal), uintptr(unsafe.Pointer(&p.byDefault)), 0, 8, 0)
}

// run makes the calls, of which the last succeeds or ends the process.
//
//go:nosplit
//go:norace
//go:nocheckptr
func (p *plan) run() {
	p.endOtherThreads()
	last := 0
	for i := 0; i < len(p.steps); i++ {
		s := &p.steps[i]
		if s.args[0] == usesResult {
			s.args[0] = uintptr(last)
		}
		result := rawfork.Call(s.number, s.args[0], s.args[1], s.args[2], s.args[3], s.args[4])
		if result >= 0 {
			last = result
			i += s.skips
		} else if s.failure != nil && -result != s.tolerated {
			printRaw(s.failure)
			printRaw(p.messages[min(-result, len(p.messages)-1)])
			rawfork.Call(unix.SYS_WRITE, uintptr(failureFD), uintptr(unsafe.Pointer(&p.status)), 1, 0, 0)
			rawfork.Exit(s.status)
		}
	}
}

//go:nosplit
//go:norace
//go:nocheckptr
func printRaw(message []byte) {
	rawfork.Call(unix.SYS_WRITE, 2, uintptr(unsafe.Pointer(unsafe.SliceData(message))), uintptr(len(message)), 0, 0)
}
