package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/mounts/usage"
	"github.com/rlfs/rlfs/internal/sandbox"
	"github.com/rlfs/rlfs/internal/scan"
	"github.com/rlfs/rlfs/internal/sys/text"
	"github.com/rlfs/rlfs/shm"
)

// An exam prints findings, and remembers whether any was a failure.
type exam struct{ failed bool }

func (e *exam) say(verdict, format string, args ...any) {
	e.failed = e.failed || verdict == "FAIL"
	fmt.Printf("%-4s  %s\n", verdict, text.Line(fmt.Sprintf(format, args...)))
}

func doctorCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "doctor",
		Short: "Check this machine, its mounts and its lock tables",
		Long: `Check /dev/fuse, fusermount3, namespaces, kernel passthrough, FUSE's timeouts,
/dev/shm, each rlfs mount and line of fstab, and the invariants of each table under
$RL_SHM_PREFIX. Each finding says how to mend it. The exit status is 1 if any line says FAIL.`,
		Args: between(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			e := &exam{}
			e.fuse()
			e.namespaces()
			e.passthrough()
			e.timeouts()
			e.sharedMemory()
			e.mounts()
			e.fstab()
			e.tables(cmd.Context())
			if notice := dangerNotice(scan.Options{}); notice != nil {
				e.say("warn", "%v", notice)
			}
			if e.failed {
				return exitError{status: exitFailure}
			}
			return nil
		},
	}
}

func (e *exam) fuse() {
	if err := fusedev.CheckDevice(); err != nil {
		e.say("FAIL", "%v", err)
	} else {
		e.say("ok", "/dev/fuse can be opened")
	}
	switch path, err := fusedev.Fusermount(); {
	case err == nil:
		e.say("ok", "fusermount3 is %s", path)
	case os.Geteuid() == 0:
		e.say("warn", "fusermount3 not found: other users and fstab need the fuse3 package")
	default:
		e.say("FAIL", "%v", err)
	}
}

// namespaces only warns, since a mount needs none.
func (e *exam) namespaces() {
	if err := sandbox.CheckNamespaces(); err != nil {
		e.say("warn", "'rlfs protect' %v", err)
	} else {
		e.say("ok", "'rlfs protect' can make its namespaces")
	}
}

func (e *exam) passthrough() {
	const slower = "data will go through the daemon, which is slower"
	switch symbols, _ := os.ReadFile("/proc/kallsyms"); {
	case !bytes.Contains(symbols, []byte(" fuse_")):
		e.say("warn", "kernel passthrough: cannot tell, since the kernel lists no FUSE symbols; it needs Linux 6.9")
	case !bytes.Contains(symbols, []byte(" fuse_passthrough_open")):
		e.say("warn", "no kernel passthrough: %s; use Linux 6.9 or later, with CONFIG_FUSE_PASSTHROUGH", slower)
	case os.Geteuid() != 0:
		e.say("warn", "kernel passthrough needs root: %s", slower)
	default:
		e.say("ok", "kernel passthrough is available")
	}
}

// timeouts looks at two settings of Linux 6.15. To the kernel, a wait for a lock is a request that has not been answered.
func (e *exam) timeouts() {
	for _, name := range []string{"default_request_timeout", "max_request_timeout"} {
		data, _ := os.ReadFile("/proc/sys/fs/fuse/" + name)
		if seconds, _ := strconv.Atoi(strings.TrimSpace(string(data))); seconds > 0 {
			e.say("warn", "fs.fuse.%s is %d: one wait for a lock that takes longer than so many seconds would abort a whole mount; set it to 0, and mount again", name, seconds)
		}
	}
}

func (e *exam) sharedMemory() {
	var st unix.Statfs_t
	err := unix.Statfs("/dev/shm", &st)
	if err == nil {
		err = unix.Access("/dev/shm", unix.R_OK|unix.W_OK|unix.X_OK)
	}
	switch free := st.Bavail * uint64(st.Bsize); {
	case err != nil:
		e.say("FAIL", "/dev/shm: %v: mount a tmpfs there with mode 1777", err)
	case st.Blocks > 0 && free < 64<<10:
		e.say("FAIL", "/dev/shm is full: run 'rlfs gc', or 'mount -o remount,size=SIZE /dev/shm'")
	case st.Type != unix.TMPFS_MAGIC:
		e.say("warn", "/dev/shm is not a tmpfs, so tables would outlast a reboot: mount one there")
	default:
		e.say("ok", "/dev/shm has %d MiB free", free>>20)
	}
}

func (e *exam) mounts() {
	all, err := mounts.List()
	if err != nil {
		e.say("FAIL", "list the mounts: %v", err)
	}
	health := make([]mounts.State, len(all))
	var probes sync.WaitGroup
	for i, mount := range all {
		probes.Go(func() { health[i] = mount.Probe().State })
	}
	probes.Wait()
	for i, mount := range all {
		switch health[i] {
		case mounts.Responsive:
			e.say("ok", "mount %s answers", mount.Dir)
			e.insiders(mount, all)
		case mounts.Dead:
			e.say("FAIL", "mount %s is dead: repeat its 'rlfs mount' command, or run 'rlfs unmount' on it", mount.Dir)
		case mounts.Unresponsive:
			e.say("FAIL", "mount %s: %v", mount.Dir, mounts.ErrUnresponsive)
		}
	}
	if users := usage.OfDeadMounts(); len(users) > 0 {
		e.say("FAIL", "%s", usage.DeadMountNote(users))
	}
}

// insiders warns of the processes that are still beneath a mount in place.
func (e *exam) insiders(mount mounts.Mount, all []mounts.Mount) {
	if mount.Source != mount.Dir || outermost(all, mount) != mount {
		return
	}
	daemon := mount.Probe().PID
	users := slices.DeleteFunc(usage.TreeAt(mount.Dir).Users(), func(user usage.User) bool {
		return user.PID == daemon || keeper.IsHelper(user.PID)
	})
	if len(users) > 0 {
		e.say("warn", "mount %s: these processes are beneath it, where any close still drops their locks: %s; restart them", mount.Dir, usage.List(users, 10))
	}
}

func (e *exam) tables(ctx context.Context) {
	keys, err := tableKeys()
	if err != nil {
		e.say("FAIL", "%v", err)
		return
	}
	var whole, unused, closed int
	for _, key := range keys {
		switch idle, err := examine(ctx, key); {
		case errors.Is(err, shm.ErrNoTable):
		case errors.Is(err, unix.EACCES):
			closed++
		case err != nil:
			e.say("FAIL", "%v", err)
		case idle:
			unused++
			fallthrough
		default:
			whole++
		}
	}
	e.say("ok", "tables found whole: %d", whole)
	if unused > 0 {
		e.say("warn", "tables that nobody uses: %d; run 'rlfs gc'", unused)
	}
	if closed > 0 {
		e.say("warn", "tables of other users, not checked: %d; run as root", closed)
	}
}

func examine(ctx context.Context, key shm.Key) (idle bool, err error) {
	table, err := shm.Inspect(key)
	if err != nil {
		return false, err
	}
	defer table.Close()
	if err := table.Check(ctx); err != nil || shm.InUse(key) {
		return false, err
	}
	locks, err := table.Locks()
	return len(locks) == 0, err
}
