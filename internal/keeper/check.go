package keeper

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// check says what keeps a binary from taking over a mount, without pausing that. The binary has to
// read a state version from oldest on.
func check(path string, mount mounts.Mount, oldest int) (fault string) {
	mount, _ = mount.Locate()
	resolved, _ := proc.Resolve(path)
	inode, _ := proc.InodeAt(path)
	_, named := mounts.Below(path, mount.Dir)
	if _, within := mounts.Below(resolved, mount.Dir); named || within || inode.Dev == mount.Dev {
		return "is on the mount, which cannot serve it between two servers"
	}

	line, byChild, err := askVersions(path)
	versions, understood := strings.CutPrefix(line, checkPrefix)
	// The state has the first version unless it has needed a later one. If so, the new server says that it cannot read it.
	readable := slices.ContainsFunc(strings.Fields(versions), func(word string) bool {
		version, _ := strconv.Atoi(word)
		return oldest <= version && version <= statelog.Version
	})
	switch {
	case err != nil:
		return err.Error()
	case !understood:
		return fmt.Sprintf("is damaged, or too old to take over a mount (it said %.200q)", line)
	case !readable:
		return fmt.Sprintf("cannot read the mount's state, which has version %d (it reads%s): unmount and mount again to use it", oldest, versions)
	case byChild:
		return "runs rlfs as a child process, which cannot take over a mount: make the wrapper use exec"
	}
	return ""
}

// askVersions runs a binary with CheckFlag, and returns its first line. byChild says that another process wrote that.
func askVersions(path string) (line string, byChild bool, err error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", false, fmt.Errorf("cannot be checked: %w", err)
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), "output")
	timeout := unix.NsecToTimeval(int64(checkTime))
	err = errors.Join(
		unix.SetsockoptInt(pair[0], unix.SOL_SOCKET, unix.SO_PASSCRED, 1),
		unix.SetsockoptTimeval(pair[0], unix.SOL_SOCKET, unix.SO_RCVTIMEO, &timeout))
	if err != nil {
		_ = theirs.Close()
		return "", false, fmt.Errorf("cannot be checked: %w", err)
	}

	process, err := os.StartProcess(path, []string{path, CheckFlag}, &os.ProcAttr{Files: []*os.File{nil, theirs, theirs}})
	_ = theirs.Close()
	if err != nil {
		return "", false, fmt.Errorf("cannot be run: %w", errors.Unwrap(err))
	}
	defer func() {
		_ = process.Kill()
		_ = process.Release() // the keeper reaps it
	}()

	line, writer, err := readLine(pair[0])
	if err != nil {
		return "", false, errors.New("did not answer in " + checkTime.String())
	}
	return line, writer != process.Pid, nil
}

// readLine returns the first line on a socket, and the process that wrote its end.
func readLine(socket int) (line string, writer int, err error) {
	buf := make([]byte, 4096)
	control := make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	for len(line) < len(buf) && !strings.Contains(line, "\n") {
		n, controlSize, _, _, err := unix.Recvmsg(socket, buf, control, 0)
		if err == unix.EINTR {
			continue
		}
		if err != nil {
			return "", 0, err
		}
		if n == 0 {
			break
		}
		line += string(buf[:n])
		messages, _ := unix.ParseSocketControlMessage(control[:controlSize])
		for i := range messages {
			if sender, err := unix.ParseUnixCredentials(&messages[i]); err == nil {
				writer = int(sender.Pid)
			}
		}
	}
	line, _, _ = strings.Cut(line, "\n")
	return line, writer, nil
}
