package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rlfs/rlfs/cmd/rlfs/internal/ignored"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sandbox"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// exitUnprotected is the status if the command was not run, as for env(1) and timeout(1).
const exitUnprotected = 125

func protectCommand() *cobra.Command {
	m := newMountFlags()
	cmd := &cobra.Command{
		Use:   "protect [flags] DIR... -- COMMAND...",
		Short: "Run one command with locks that survive close(), without root",
		Long: `Run COMMAND with each DIR as an rlfs mount in place, which no other program sees.
Its locks still meet those of everyone outside. The command keeps this process's
pid, and the mount lasts until the last process that can see it has gone.

One user's protected commands on one DIR share a mount. A flag that differs from
that mount's is an error. A DIR that is on an rlfs mount is used as it is.

An ordinary user's command runs in a user namespace. There, other users' files
and the user's further groups show as nobody's, but those that the user may write
in DIR show as the user's own. Setuid programs such as sudo do not raise, and
ambient capabilities are lost. A SQLite WAL database is busy for unprotected
programs while a protected one has it open, so protect those too. Root needs no
user namespace, and has none of these limits.

rlfs cannot see a flock on a directory. So unprotected programs cannot lock one
exclusively while a protected program has it open, and COMMAND is not run while
one of them has a lock in DIR. A lock that they get later does not keep it out.

If COMMAND cannot be protected it is not run, and the status is 125. It is 126
or 127 if COMMAND cannot be run or found, and otherwise that of COMMAND.`,
		Example: `  rlfs protect /var/lib/app -- python3 server.py
  rlfs protect data -- sqlite3 data/app.db '.backup backup.db'`,
		RunE: m.protect,
	}
	m.addProtectFlags(cmd)
	return cmd
}

// addProtectFlags readies a command that takes DIR... -- COMMAND, and the mount's flags.
func (m *mountFlags) addProtectFlags(cmd *cobra.Command) {
	m.addFlags(cmd)
	cmd.ValidArgsFunction = func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		// cobra adds a -- of its own while it completes, so only the arguments themselves tell.
		if slices.Contains(os.Args[:len(os.Args)-1], "--") {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return nil, cobra.ShellCompDirectiveFilterDirs
	}
	// A flag that is not known is most likely the command's.
	cmd.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error { return usageError("%w: use '%s'", err, cmd.UseLine()) })
}

func (m *mountFlags) protect(cmd *cobra.Command, args []string) error {
	dirs, command, err := m.interpretProtect(cmd, args)
	if err != nil {
		return err
	}
	ignored.Restore()
	_, attached, err := m.protectDirs(dirs, cmd.Flags())
	if err != nil {
		return err
	}
	return exitError{exitUnprotected, sandbox.Exec(attached, command)}
}

// interpretProtect checks the arguments of such a command, and changes nothing that others see.
func (m *mountFlags) interpretProtect(cmd *cobra.Command, args []string) (dirs []string, command sandbox.Command, err error) {
	if cmd.ArgsLenAtDash() == 0 {
		return nil, command, usageError("no directory given: use '%s'", cmd.UseLine())
	}
	given, words, err := splitCommand(cmd, args)
	if err != nil {
		return nil, command, err
	}
	// The environment is taken first, since interpret puts flags into it.
	env := os.Environ()
	dirs, err = resolveDirs(given, cmd.Name())
	if err == nil {
		err = m.interpret(cmd.Flags(), dirs[:1])
	}
	if err == nil {
		_, err = parseLevel(m.logLevel)
	}
	if err != nil {
		return nil, command, err
	}
	if slices.ContainsFunc(m.options.Generic, isRemount) {
		return nil, command, usageError("option remount is for 'rlfs mount'")
	}
	command, err = findCommand(words, env)
	return dirs, command, err
}

// splitCommand returns the arguments before --, and those after it.
func splitCommand(cmd *cobra.Command, args []string) (dirs, words []string, err error) {
	dash := cmd.ArgsLenAtDash()
	switch {
	case dash < 0:
		return nil, nil, usageError("put -- before the command: use '%s'", cmd.UseLine())
	case slices.Contains(args[:dash], ""):
		return nil, nil, usageError("no directory given: use '%s'", cmd.UseLine())
	case dash == len(args):
		return nil, nil, usageError("no command given: use '%s'", cmd.UseLine())
	}
	return args[:dash], args[dash:], nil
}

func findCommand(words, env []string) (sandbox.Command, error) {
	path, err := exec.LookPath(words[0])
	if err != nil && !errors.Is(err, exec.ErrDot) { // PATH is the user's choice
		return sandbox.Command{}, cannotRun(err)
	}
	return sandbox.Command{Path: path, Args: words, Env: env, Status: exitUnprotected, CannotRun: exitCannotRun}, nil
}

// protectDirs returns the mount that serves each directory, and the copies that have to be attached.
func (m *mountFlags) protectDirs(dirs []string, flags *pflag.FlagSet) (serving []mounts.Mount, attached []*sandbox.Mount, err error) {
	for _, dir := range dirs {
		mount, private, err := m.protectDir(dir, flags)
		if err != nil {
			return nil, nil, exitError{exitUnprotected, fmt.Errorf("protect %s: %w", dir, err)}
		}
		if private != nil {
			attached = append(attached, private)
		}
		if !slices.Contains(serving, mount) {
			serving = append(serving, mount)
		}
	}
	return serving, attached, nil
}

// resolveDirs returns directories without symbolic links, less those that lie in another.
func resolveDirs(given []string, verb string) (dirs []string, err error) {
	var all []string
	for _, name := range given {
		dir, err := proc.Resolve(name)
		switch {
		case err != nil:
			return nil, exitError{exitUnprotected, fmt.Errorf("%s %s: %w", verb, name, err)}
		case !proc.IsDir(dir):
			return nil, usageError("%s is not a directory: name the one that it is in, as in 'rlfs %s %s -- COMMAND'", name, verb, filepath.Dir(name))
		}
		all = append(all, dir)
	}
	slices.Sort(all)
	for _, dir := range all {
		isInside := slices.ContainsFunc(dirs, func(outer string) bool {
			_, below := mounts.Below(dir, outer)
			return below
		})
		if !isInside {
			dirs = append(dirs, dir)
		}
	}
	return dirs, nil
}

// protectDir returns the mount that serves a directory. private is the copy to attach, or nil if the
// directory is on an rlfs mount already.
func (m *mountFlags) protectDir(dir string, flags *pflag.FlagSet) (mount mounts.Mount, private *sandbox.Mount, err error) {
	inode, _ := proc.InodeAt(dir)
	all, err := mounts.List()
	if err != nil {
		return mount, nil, err
	}
	if at := slices.IndexFunc(all, func(m mounts.Mount) bool { return m.Dev == inode.Dev }); at >= 0 {
		if all[at].Probe().State == mounts.Dead {
			return mount, nil, errors.New("its rlfs mount is dead: repeat that mount's command")
		}
		mount = outermost(all, all[at])
		return mount, nil, m.checkOptions(mount, flags)
	}

	private, err = m.join(dir, flags)
	if err != nil {
		return mount, nil, err
	}
	return private.Shared, private, nil
}

// join returns a copy of the directory's shared mount, if that has the options that were asked for.
func (m *mountFlags) join(dir string, flags *pflag.FlagSet) (*sandbox.Mount, error) {
	var args []string
	for _, option := range m.ownOptions() {
		args = append(args, "--"+option)
	}
	for _, option := range m.options.Generic {
		args = append(args, "--options="+option)
	}
	// A mount outlasts its last command by a moment, and the next may want other options.
	for pause := 20 * time.Millisecond; ; pause *= 2 {
		mount, err := sandbox.Join(dir, args)
		if err != nil || mount.Started {
			return mount, err
		}
		err = m.checkOptions(mount.Shared, flags)
		if err == nil || pause > time.Second/2 {
			return mount, err
		}
		mount.Close()
		time.Sleep(pause)
	}
}

// checkOptions fails if a flag that was given differs from a running mount's.
func (m *mountFlags) checkOptions(mount mounts.Mount, flags *pflag.FlagSet) error {
	named := m.givenSettings(flags)
	if len(named) == 0 && len(m.options.Generic) == 0 {
		return nil
	}
	present := rowOf(mount).Options
	differs := slices.ContainsFunc(m.options.Generic, func(option string) bool { return !slices.Contains(present, strings.ToLower(option)) })
	for _, s := range named {
		has := slices.DeleteFunc(slices.Clone(present), func(option string) bool { return !strings.HasPrefix(option, s.name+"=") })
		differs = differs || !slices.Equal(has, s.options())
	}
	if differs {
		return fmt.Errorf("it is in use with other options (%s): ask for the same or for none, or wait until its users have ended", strings.Join(present, ","))
	}
	return nil
}
