package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"text/tabwriter"

	"github.com/moby/sys/mountinfo"
	"github.com/spf13/cobra"

	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/text"
)

type mountRow struct {
	Dir      string `json:"dir"`
	Source   string `json:"source"`
	PID      int    `json:"pid"`
	Keeper   int    `json:"keeper_pid"`
	Version  string `json:"version"`
	Restarts int    `json:"restarts"`
	State    string `json:"state"`
	// Passthrough is nil if the daemon does not tell. Options then has only the generic ones.
	Passthrough *bool    `json:"passthrough"`
	Options     []string `json:"options"`
	// Protected says that only commands under 'rlfs protect' see the mount.
	Protected bool `json:"protected,omitempty"`
}

var healthNames = map[mounts.State]string{mounts.Responsive: "serving", mounts.Dead: "dead", mounts.Unresponsive: "silent"}

func statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "List the mounts, and the processes that serve them",
		Long: `List the rlfs mounts. The state of each is one of:

  serving      it has a server
  restarting   it is between two servers, and programs wait
  silent       its server is stopped, or does not answer
  dead         its daemon is gone: repeat the mount command

The version has a mark of its build, as 'rlfs --version' has. The options are the
generic ones in force, and those of rlfs that differ from their defaults.
A mount without a keeper, such as one that a program embeds, shows no version.
The mounts of your protected commands are listed too, and for root everyone's.`,
		Args: between(0, 0),
		RunE: func(*cobra.Command, []string) error {
			rows, err := mountRows()
			if err != nil {
				return err
			}
			if asJSON {
				plain, err := json.Marshal(map[string][]mountRow{"mounts": rows})
				if err != nil {
					return err
				}
				_, err = fmt.Println(text.JSON(string(plain)))
				return err
			}
			return printMounts(rows)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// outermost returns the mount that was asked for, of which a mount may be a bind mount or an inner part.
func outermost(all []mounts.Mount, mount mounts.Mount) mounts.Mount {
	mount = all[slices.IndexFunc(all, func(m mounts.Mount) bool { return m.Dev == mount.Dev })]
	if at := slices.IndexFunc(all, func(m mounts.Mount) bool { return m.IsOuterOf(mount) }); at >= 0 && !keeper.HasKeeper(mount) {
		return outermost(all, all[at])
	}
	return mount
}

func outermostMounts() (tops []mounts.Mount, err error) {
	all, err := mounts.List()
	for _, mount := range all {
		if outermost(all, mount) == mount && !slices.Contains(tops, mount) {
			tops = append(tops, mount)
		}
	}
	for _, private := range keeper.PrivateMounts() {
		isSeen := slices.ContainsFunc(all, func(m mounts.Mount) bool { return m.Dev == private.Dev })
		if !isSeen {
			tops = append(tops, private.Mount)
		}
	}
	return tops, err
}

func mountRows() ([]mountRow, error) {
	tops, err := outermostMounts()
	rows := make([]mountRow, len(tops))
	var asked sync.WaitGroup
	for i, mount := range tops {
		asked.Go(func() { rows[i] = rowOf(mount) })
	}
	asked.Wait()
	return rows, err
}

func rowOf(mount mounts.Mount) mountRow {
	row := mountRow{Dir: mount.Dir, Source: mount.Source}
	entries, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter(mounts.Type))
	for _, private := range keeper.PrivateMounts() {
		if private.Dev == mount.Dev {
			row.Protected = true
			entries = append(entries, private.Entry)
		}
	}
	row.Options = genericOptions(mount, entries)
	status, err := keeper.GetStatus(mount)
	if err != nil {
		found := mount.Probe()
		row.PID = found.PID
		row.State = healthNames[found.State]
		if status, err = keeper.GetStatus(mount); err != nil { // a keeper listens before its mount answers
			return row
		}
	}
	row.PID = status.Server
	row.Keeper = status.Keeper
	row.Version = status.Release
	row.Restarts = status.Restarts
	if settings := status.Settings; settings != nil {
		row.Passthrough = &settings.Passthrough
		for _, option := range settings.Options {
			row.Options = append(row.Options, string(option))
		}
	}
	if stat, _ := proc.ReadStat(proc.PIDInProc(row.PID)); row.PID == 0 {
		row.State = "restarting"
	} else if stat.State == 'T' || stat.State == 't' {
		row.State = healthNames[mounts.Unresponsive]
	} else {
		row.State = healthNames[mounts.Responsive]
	}
	return row
}

// genericOptions returns a mount's options as the kernel has them, less those that every rlfs mount has.
func genericOptions(mount mounts.Mount, entries []*mountinfo.Info) []string {
	options := []string{}
	for _, info := range entries {
		if info.Mountpoint != mount.Dir || mounts.DevOf(info) != mount.Dev {
			continue
		}
		options = strings.Split(info.Options, ",")
		for option := range strings.SplitSeq(info.VFSOptions, ",") {
			if slices.Contains([]string{"sync", "dirsync", "lazytime", "allow_other"}, option) {
				options = append(options, option)
			}
		}
	}
	return options
}

func printMounts(rows []mountRow) error {
	if len(rows) == 0 {
		_, err := fmt.Println("no rlfs mounts")
		return err
	}
	pid := func(n int) string {
		if n == 0 {
			return "-"
		}
		return strconv.Itoa(n)
	}
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "DIR\tSOURCE\tSTATE\tPID\tKEEPER\tVERSION\tRESTARTS\tPASSTHROUGH\tOPTIONS")
	for _, r := range rows {
		passthrough := "-"
		if r.Passthrough != nil {
			passthrough = (*onOff)(r.Passthrough).String()
		}
		if r.Protected {
			r.Options = append(r.Options, "protected")
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\t%d\t%s\t%s\n",
			text.Line(r.Dir), text.Line(r.Source), r.State, pid(r.PID), pid(r.Keeper), text.Line(cmp.Or(r.Version, "-")), r.Restarts,
			passthrough, text.Line(strings.Join(r.Options, ",")))
	}
	return w.Flush()
}
