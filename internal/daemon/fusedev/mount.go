package fusedev

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/creds"
)

// Spec says what to mount where.
type Spec struct {
	Source, Dir string
	Flags       uintptr // unix.MS_RDONLY and the like
	AllowOther  bool
	Kind        uint32 // of the source, as in unix.S_IFMT
}

// flagNames has the options that fusermount3 takes for the flags of mount(2).
var flagNames = []struct {
	flag uintptr
	name string
}{
	{unix.MS_RDONLY, "ro"}, {unix.MS_NOEXEC, "noexec"}, {unix.MS_NOATIME, "noatime"},
	{unix.MS_SYNCHRONOUS, "sync"}, {unix.MS_DIRSYNC, "dirsync"},
	{unix.MS_NOSYMFOLLOW, "nosymfollow"}, // a fusermount3 that is too old for it says so
}

// Mount mounts, and returns the descriptor on which requests arrive. Whoever may calls mount(2), and other
// users go through fusermount3.
func Mount(spec Spec) (int, error) {
	options := fmt.Sprintf("default_permissions,max_read=%d", MaxIO)
	if spec.AllowOther {
		options += ",allow_other"
	}
	if !creds.MayMount() {
		return mountByHelper(spec, options)
	}
	fd, err := OpenDevice()
	if err != nil {
		return -1, err
	}
	options += fmt.Sprintf(",fd=%d,rootmode=%o,user_id=%d,group_id=%d", fd, spec.Kind, os.Geteuid(), os.Getegid())
	if err := unix.Mount(spec.Source, spec.Dir, mounts.Type, spec.Flags, options); err != nil {
		_ = unix.Close(fd)
		if err == unix.EPERM {
			return -1, fmt.Errorf("%w: mounting as root needs CAP_SYS_ADMIN", err)
		}
		return -1, err
	}
	return fd, nil
}

// mountByHelper has fusermount3 mount. That sends the descriptor back over a socket.
func mountByHelper(spec Spec, options string) (int, error) {
	if _, err := Fusermount(); err != nil {
		return -1, err
	}
	if err := CheckDevice(); err != nil {
		return -1, err
	}
	options += ",subtype=rlfs,fsname=" + strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace(spec.Source)
	for _, f := range flagNames {
		if spec.Flags&f.flag != 0 {
			options += "," + f.name
		}
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), "fusermount3")
	err = runHelper(theirs, "-o", options, "--", spec.Dir)
	_ = theirs.Close()
	if err != nil {
		return -1, err
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	if messages, _ := unix.ParseSocketControlMessage(control[:max(n, 0)]); err == nil && len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return fds[0], nil
		}
	}
	return -1, errors.Join(errors.New("fusermount3 handed over no descriptor"), err)
}

// runHelper runs fusermount3, and makes an error of what it prints. socket may be nil.
func runHelper(socket *os.File, args ...string) error {
	path, err := Fusermount()
	if err != nil {
		return err
	}
	cmd := exec.Command(path, args...)
	cmd.Args[0] = "fusermount3"
	cmd.Env = []string{"LC_ALL=C"}
	if socket != nil {
		cmd.Env = append(cmd.Env, "_FUSE_COMMFD=3")
		cmd.ExtraFiles = []*os.File{socket}
	}
	output, err := cmd.CombinedOutput()
	switch {
	case err == nil:
		return nil
	case bytes.Contains(output, []byte("Device or resource busy")):
		return unix.EBUSY
	case len(output) > 0:
		return errors.New(strings.Join(strings.Fields(string(output)), " "))
	}
	return fmt.Errorf("fusermount3: %w", err)
}

// Unmount unmounts dir, or fails with unix.EBUSY. With detach, it takes the
// mount out of the tree at once, and the mount ends with its last open file.
func Unmount(dir string, detach bool) error {
	flags := unix.UMOUNT_NOFOLLOW
	option := "-u"
	if detach {
		flags |= unix.MNT_DETACH
		option = "-uz"
	}
	if creds.MayMount() {
		return unix.Unmount(dir, flags)
	}
	return runHelper(nil, option, "--", dir)
}
