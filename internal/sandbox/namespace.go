package sandbox

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/rawfork"
	"github.com/rlfs/rlfs/internal/sys/shortage"
)

// needsUserNamespace is false for root, who keeps the machine's users, and passthrough.
func needsUserNamespace() bool { return os.Geteuid() != 0 }

// inNewNamespaces makes a command start in a new mount namespace, with the right to mount. In a new
// user namespace it keeps its ids, and has no capability that would override a file's rights.
func inNewNamespaces(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNS, Setsid: true}
	if !needsUserNamespace() {
		return
	}
	attr := cmd.SysProcAttr
	attr.Cloneflags |= unix.CLONE_NEWUSER
	attr.UidMappings = []syscall.SysProcIDMap{{ContainerID: os.Geteuid(), HostID: os.Geteuid(), Size: 1}}
	attr.GidMappings = []syscall.SysProcIDMap{{ContainerID: os.Getegid(), HostID: os.Getegid(), Size: 1}}
	// A server looks at its callers in /proc.
	attr.AmbientCaps = []uintptr{unix.CAP_SYS_ADMIN, unix.CAP_SYS_PTRACE}
}

// stopPropagation is the first step in a new mount namespace.
func stopPropagation() error { return unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "") }

// CheckNamespaces returns why this user cannot protect a command for lack of namespaces, or nil.
func CheckNamespaces() error {
	flags := uintptr(unix.CLONE_NEWNS)
	if needsUserNamespace() {
		flags |= unix.CLONE_NEWUSER
	}
	pid, err := rawfork.Fork(flags, tryToMount, &[2]byte{'/'})
	if err != nil {
		return explain(err)
	}
	var status unix.WaitStatus
	for {
		if _, err := unix.Wait4(pid, &status, 0, nil); err != unix.EINTR {
			break
		}
	}
	// systemd's SystemCallFilter= kills a process, unless the unit has SystemCallErrorNumber= too.
	if status.Signaled() {
		return fmt.Errorf("cannot make a namespace (%s): a seccomp filter forbids it: in a systemd unit, add @mount to SystemCallFilter=",
			unix.SignalName(status.Signal()))
	}
	if status.ExitStatus() > 0 {
		return explain(unix.Errno(status.ExitStatus()))
	}
	return nil
}

// tryToMount is stopPropagation for a forked child, which exits with the errno.
//
//go:nosplit
//go:norace
//go:nocheckptr
func tryToMount(root *[2]byte) {
	rawfork.Exit(uintptr(-rawfork.Call(unix.SYS_MOUNT, 0, uintptr(unsafe.Pointer(root)), 0, unix.MS_REC|unix.MS_SLAVE, 0)))
}

// A machine is what tells the causes of a refusal apart.
type machine struct {
	isRoot, hasSeccomp, inContainer, inUnit bool
	// sysctl returns a setting by its path under /proc/sys, or "".
	sysctl func(name string) string
}

// explain adds the cause and its cure to the error of making a namespace, or of the first mount in it.
func explain(err error) error {
	var errno unix.Errno
	if !errors.As(err, &errno) || shortage.Is(errno) && errno != unix.ENOSPC {
		return fmt.Errorf("cannot make a namespace: %w", err)
	}
	m := machine{
		isRoot:      !needsUserNamespace(),
		hasSeccomp:  proc.Field(proc.Read(proc.PIDInProc(os.Getpid()), "status"), "Seccomp") == "2",
		inContainer: !proc.Missing("/.dockerenv") || !proc.Missing("/run/.containerenv"),
		inUnit:      os.Getenv("INVOCATION_ID") != "",
		sysctl: func(name string) string {
			value, _ := os.ReadFile("/proc/sys/" + name) // most kernels lack some of them
			return strings.TrimSpace(string(value))
		},
	}
	return fmt.Errorf("cannot make a namespace (%w): %s", errno, m.causeOf(errno))
}

func (m machine) causeOf(errno unix.Errno) string {
	const container = "run the container with --device /dev/fuse --cap-add SYS_ADMIN --security-opt apparmor=unconfined"
	switch {
	case errno == unix.ENOSPC:
		return "the limit on user or mount namespaces is reached, or is 0: have root raise the sysctls user.max_user_namespaces and user.max_mnt_namespaces"
	case m.hasSeccomp && m.inUnit:
		return "the systemd unit forbids them: set RestrictNamespaces=no in it, and allow @mount if it has a SystemCallFilter="
	case m.inContainer && (m.hasSeccomp || m.isRoot):
		return "the container forbids them: " + container
	case m.isRoot:
		return "root lacks CAP_SYS_ADMIN here, or is in a chroot: give it that capability, or run as an ordinary user"
	case m.sysctl("kernel/unprivileged_userns_clone") == "0":
		return "user namespaces are switched off: have root set the sysctl kernel.unprivileged_userns_clone to 1"
	case m.sysctl("kernel/apparmor_restrict_unprivileged_userns") == "1":
		return "AppArmor restricts user namespaces: have root give rlfs a profile with the rule 'userns,', or set the sysctl kernel.apparmor_restrict_unprivileged_userns to 0"
	case m.hasSeccomp:
		return "a seccomp filter forbids user namespaces: in a systemd unit set RestrictNamespaces=no, and otherwise " + container
	}
	return "user namespaces are forbidden, by a security module or a chroot: have root run the command, or mount the directory with 'rlfs mount'"
}
