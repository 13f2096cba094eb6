package main

import (
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rlfs/rlfs/internal/daemon"
)

const defaultPoll = 50 * time.Microsecond

// mountFlags are the flags of 'rlfs mount'.
type mountFlags struct {
	args                  []string // as given, for the server
	options               daemon.Options
	list                  []string // -o
	foreground            bool
	deadlock, passthrough onOff
	logLevel, logFile     string
	metrics               string
	prefix, group         string
}

func newMountFlags() *mountFlags { return &mountFlags{deadlock: true, passthrough: true} }

func mountCommand() *cobra.Command { return newMountFlags().command() }

func (m *mountFlags) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount [SOURCE] DIR",
		Short: "Mount a directory over itself, or show SOURCE at DIR",
		Long: `Mount DIR over itself, or show SOURCE at DIR. DIR is made if need be, and a dead
rlfs mount there is cleared. The command returns once the mount works.

A GLOB without a slash matches a file's name at any depth. One with a slash
matches its path from DIR, and ** crosses directories.

-o takes every flag without its dashes (fair,mirror=off) and the generic options
of mount(8): ro, noatime, nosuid, nodev, noexec, sync, nofail, _netdev,
x-systemd.* and the like. A user other than root may add allow_other.
Write --owner as lock-owner= there, since mount(8) keeps owner= for itself.

With -o remount, it changes a running mount. Rules of --owner are added, and
--fair, --deadlock, --poll and --log-level are set. Generic options, if any are
given, replace the present ones. No other flag can change.

The mount is a filesystem of its own. So after a mount in place, a backup of a
directory above it with tar --one-file-system, rsync -x or the like skips DIR
without a word. Name DIR in the backup too.

A switch takes on, off, true, false, yes or no, in any letter case.

The daemon is a keeper and, under it, a server. If the server dies, the keeper
starts another, and programs see only a pause. Killing the keeper ends both.

SIGINT and SIGTERM unmount. If the mount is busy, it ends when its last user
leaves, and a second signal ends the daemon at once. SIGUSR1 is always a first.`,
		Example: `  rlfs mount /mnt/rl
  rlfs mount /srv/data /mnt/data --owner 'process:*.mdb' -o noatime`,
		Args:              between(1, 2),
		RunE:              m.run,
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
	}
	m.addFlags(cmd)
	cmd.Flags().BoolVarP(&m.foreground, "foreground", "f", false, "stay in the foreground, and log to standard error")
	return cmd
}

// addFlags adds those that say how a mount behaves.
func (m *mountFlags) addFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	o := &m.options
	f.SetNormalizeFunc(normalizeName)
	f.StringArrayVar(&o.Owner, "owner", nil, "who owns a lock: `MODE[:GLOB]`, with auto (the default), description or process; repeatable, the last match wins")
	f.Var(&m.deadlock, "deadlock", "refuse a wait that closes a cycle")
	f.BoolVar(&o.Fair, "fair", false, "queue blocking requests, so that readers cannot starve a writer")
	f.Var(globsFlag{&o.Mandatory}, "mandatory", "enforce locks against reads and writes, on all files or, with --mandatory=`GLOB`, on those that match; repeatable")
	f.Lookup("mandatory").NoOptDefVal = "*"
	f.Lookup("mandatory").DefValue = ""
	f.Var(mirrorFlag{&o.Mirror, &o.NoMirror}, "mirror", "also hold each lock as a kernel lock on the backing file; on treats any source as one that other hosts share")
	f.Lookup("mirror").NoOptDefVal = "on"
	f.Var(&m.passthrough, "passthrough", "let the kernel move data without the daemon, where it can")
	f.DurationVar(&o.Poll, "poll", defaultPoll, "how long to look for the next request before sleeping")
	f.StringVar(&m.logLevel, "log-level", "info", "debug, info, warn or error")
	f.StringVar(&m.logFile, "log-file", "", "log to `FILE` (in the background the default is the journal, or else /var/log/rlfs.log or ~/.local/state/rlfs/rlfs.log)")
	f.StringVar(&m.metrics, "metrics", "", "serve Prometheus metrics at http://`ADDR`/metrics")
	f.StringVar(&m.prefix, "shm-prefix", "", "use this `PREFIX` in place of $RL_SHM_PREFIX")
	f.StringVar(&m.group, "shm-group", "", "use this `GROUP` in place of $RL_SHM_GROUP")
	f.StringArrayVarP(&m.list, "options", "o", nil, "comma-separated mount `OPTIONS`")
	for name, values := range map[string][]string{
		"owner": {"auto", "description", "process"}, "deadlock": {"on", "off"}, "passthrough": {"on", "off"},
		"mirror":    {"auto", "on", "off"},
		"log-level": {"debug", "info", "warn", "error"},
	} {
		_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp))
	}
}

// interpret turns the parsed flags into options.
func (m *mountFlags) interpret(flags *pflag.FlagSet, args []string) error {
	if err := m.applyOptions(flags); err != nil {
		return err
	}
	o := &m.options
	if o.Dir = args[len(args)-1]; len(args) == 2 {
		if o.Source = args[0]; o.Source == "" {
			return usageError("the source is empty")
		}
	}
	if o.Poll < 0 || o.Poll > 10*time.Millisecond {
		return usageError("poll %v: use a time from 0 to 10ms", o.Poll)
	}
	o.NoDeadlock = !bool(m.deadlock)
	o.NoPassthrough = !bool(m.passthrough)
	for name, value := range map[string]string{"RL_SHM_PREFIX": m.prefix, "RL_SHM_GROUP": m.group} {
		if value == "" {
			continue
		}
		if err := os.Setenv(name, value); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func (m *mountFlags) run(cmd *cobra.Command, args []string) error {
	if err := m.interpret(cmd.Flags(), args); err != nil {
		return err
	}
	level, err := parseLevel(m.logLevel)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(m.options.Generic, isRemount) {
		return m.remount(cmd.Flags())
	}
	m.args, _ = cmd.Context().Value(argsKey{}).([]string)
	parent := launcher()
	if parent == nil && !m.foreground {
		return launch()
	}
	return m.keep(level, parent)
}
