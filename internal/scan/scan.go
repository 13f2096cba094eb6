// Package scan reads /proc, and says which running programs have a database in danger.
//
//	look.go        reads processes side by side, and gives up on one that is stuck
//	process.go     a process's descriptors, their locks and its mappings
//	files.go       what became of a descriptor's file
//	view.go        mount namespaces: paths for the reader, and mounts that do not answer
//	tables.go      the locks of rlfs mounts
//	databases.go   which descriptors make a connection to which kind of database
//	judge.go       the findings, and notes.go the notes
//	rescue.go      finds the files that package rescue copies
//
// Invariants: it takes no lock on a user's file, changes nothing, and opens only regular files that have
// no lease. It asks a FUSE or network filesystem nothing until a probe has shown that it answers. A finding
// has stood on every one of several looks, and in doubt there is none.
//
// Each process is read by one goroutine. Those share views.mu and tables.mu, and never hold both.
package scan

import (
	"errors"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Options choose what is reported. An empty list stands for all.
type Options struct {
	PIDs  []int
	Paths []string
}

// A Result is that of a scan.
type Result struct {
	findings.Check
	// toRescue has the connections whose commits a restart could lose.
	toRescue []*connection
	users    map[proc.Inode][]*connection
}

const (
	// A process that opens or closes a database looks wrong if its descriptors are read on either side of
	// that. One that does nothing else may look so often, and so a few looks would not do.
	looks        = 16
	betweenLooks = 10 * time.Millisecond
)

// Run scans. Its error says that something which was asked for could not be seen.
func Run(options Options) (*Result, error) {
	if proc.Missing("/proc/self/fd") {
		return nil, errors.New("/proc does not show this process: mount a proc filesystem there")
	}
	views := newViews()
	filter, err := newFilter(options, views.own)
	if err != nil {
		return nil, err
	}
	first := takeLook(views, proc.Numbers("/proc")).judge()
	standing := slices.DeleteFunc(first.suspicions, func(s suspicion) bool { return !filter.wants(&s) })
	first.suspicions = nil
	first.noteKeptByMounts()
	kept := slices.DeleteFunc(first.suspicions, func(s suspicion) bool { return !filter.wants(&s) })

	result := &Result{users: first.users}
	result.count(first, filter)
	if err := filter.check(first.look); err != nil {
		return nil, err
	}
	for _, s := range append(confirm(first, standing), kept...) {
		result.add(&s)
	}
	return result, nil
}

// confirm returns the suspicions that stand on each further look.
func confirm(first *judge, standing []suspicion) []suspicion {
	began := time.Now()
	// A holder may remove its lock file as its last step, and needs a moment to end after that.
	mustWait := func(s suspicion) bool {
		return s.finding.Kind == findings.Replaced && time.Since(began) < audit.Patience
	}
	for count := 1; len(standing) > 0 && (count < looks || slices.ContainsFunc(standing, mustWait)); count++ {
		time.Sleep(betweenLooks)
		var pids []int
		for i := range standing {
			pids = append(append(pids, standing[i].finding.PID), standing[i].witnesses...)
		}
		slices.Sort(pids)
		again := map[suspicionKey]bool{}
		for _, s := range takeLook(first.views, slices.Compact(pids)).judge().suspicions {
			again[s.key()] = true
		}
		standing = slices.DeleteFunc(standing, func(s suspicion) bool { return !again[s.key()] })
	}
	return standing
}

// count fills in what has been seen, and what has not.
func (r *Result) count(j *judge, filter *filter) {
	databases := map[string]bool{}
	for _, users := range j.users {
		for _, c := range users {
			if filter.wantsConnection(c) {
				databases[c.shown] = true
			}
		}
	}
	r.Databases = len(databases)
	for _, c := range j.unknown {
		if filter.wantsConnection(c) {
			r.Unknown = append(r.Unknown, c.shown)
		}
	}
	slices.Sort(r.Unknown)
	r.Unknown = slices.Compact(r.Unknown)
	if len(filter.pids) > 0 {
		return
	}
	r.Unseen = len(j.unseen)
	r.IsRoot = os.Geteuid() == 0
	r.SeesOnlyNamespace = !proc.IsInInitialNamespace()
	r.ProcHidesOthers = !r.IsRoot && slices.ContainsFunc(j.views.own.mounts, func(m *mountinfo.Info) bool {
		return m.Mountpoint == "/proc" && strings.Contains(m.VFSOptions, "hidepid=")
	})
}

func (r *Result) add(s *suspicion) {
	f := s.finding
	f.Command = proc.Command(f.PID)
	if s.note == findings.Nameless || f.Kind == findings.Removed || f.Kind == findings.Split {
		r.toRescue = append(r.toRescue, s.connection)
	}
	if s.note != "" {
		r.AddNote(findings.Note{Kind: s.note, Path: f.Path, PID: f.PID, Command: f.Command, OtherPID: f.HolderPID})
		return
	}
	f.Directory = path.Dir(s.subject.process.view().inRoot(s.subject.name))
	if f.Kind == findings.SQLiteCopies {
		p := s.subject.process
		f.Libraries = proc.LibrariesWith(p.thread, []byte(dblocks.LibraryMark), "sqlite", func(library string, search func()) {
			if p.view().canLookUp(library) {
				search()
			}
		})
	}
	r.Add(&f)
}
