// Package audit has the rules by which a mount notices what would have gone wrong on a plain disk.
//
// They are functions of events, which package locks reports. They read no clock and make no system call:
//
//	closes.go     a close that would have dropped a lock which was still needed
//	replaced.go   a locked file that was replaced, and then locked again under the same name
//	finding.go    what is said of those, and of two copies of SQLite
//
// Invariants: in doubt there is no finding. Memory is bounded by the number of takers that hold
// locks, however many closes there are. Each type has one mutex, under which nothing else is called.
package audit

import (
	"fmt"
	"strings"

	"github.com/rlfs/rlfs/internal/daemon/locks/dblocks"
	"github.com/rlfs/rlfs/internal/table"
)

// Kind is a kind of finding.
type Kind string

// The kinds.
const (
	StrayClose   Kind = "close"
	SQLiteCopies Kind = "sqlite-copies"
	Replaced     Kind = "replaced"
)

// Kinds lists them all.
var Kinds = []Kind{StrayClose, SQLiteCopies, Replaced}

// A Finding is one fault of one program on one file. Its JSON is a promise to users: fields may be
// added, and never changed.
type Finding struct {
	Kind    Kind   `json:"kind"`
	Path    string `json:"path"`
	PID     int    `json:"pid"`
	Command string `json:"command"`
	Count   int    `json:"count"`

	Thread     int    `json:"tid"`
	ThreadName string `json:"thread"`
	// These describe the lock. A Length of 0 runs to the end.
	Type   string `json:"type"`
	Start  int64  `json:"start"`
	Length int64  `json:"length"`
	SQLite string `json:"sqlite,omitempty"`

	// These are for a StrayClose. The age is 0 if the descriptor is older than the server.
	DescriptorMode string   `json:"descriptor_mode,omitempty"`
	DescriptorAge  float64  `json:"descriptor_age_seconds,omitempty"`
	Evidence       Evidence `json:"needed,omitempty"`
	NeededAfter    float64  `json:"needed_after_seconds,omitempty"`

	// Libraries is for SQLiteCopies.
	Libraries []string `json:"libraries,omitempty"`

	// These are for Replaced, where PID is the second holder.
	HolderPID      int    `json:"holder_pid,omitempty"`
	RemoverPID     int    `json:"remover_pid,omitempty"`
	RemoverCommand string `json:"remover_command,omitempty"`

	// Accepted says that the user knows of it.
	Accepted bool `json:"-"`
}

// SetLock fills in the fields for a lock, other than SQLite.
func (f *Finding) SetLock(at table.Range, typ table.Type) {
	f.Type = typ.String()
	f.Start = at.Start
	f.Length = at.Len()
}

// SetPath follows SetLock, since SQLite's name for a lock depends on both.
func (f *Finding) SetPath(path string) {
	f.Path = path
	typ := table.Read
	if f.Type == table.Write.String() {
		typ = table.Write
	}
	if f.Length > 0 {
		f.SQLite = dblocks.SQLiteName(table.Range{Start: f.Start, End: f.Start + f.Length - 1}, typ, path)
	}
}

func (f *Finding) lockName() string {
	switch {
	case f.SQLite != "":
		return fmt.Sprintf("SQLite's %s lock", f.SQLite)
	case f.Start == 0 && f.Length == 0:
		return fmt.Sprintf("a %s lock on the whole file", f.Type)
	}
	return fmt.Sprintf("a %s lock on %d+%d", f.Type, f.Start, f.Length)
}

func durationOf(seconds float64) string {
	if seconds < 1 {
		return fmt.Sprintf("%.3g ms", seconds*1000)
	}
	return fmt.Sprintf("%.1f s", seconds)
}

// Story says in a sentence what the process did, and in another why that matters. Names are not escaped.
func (f *Finding) Story() (what, why string) {
	who := fmt.Sprintf("%s (pid %d)", f.Command, f.PID)
	if f.Thread != f.PID && f.Thread != 0 {
		who = fmt.Sprintf("%s (pid %d, thread %d \"%s\")", f.Command, f.PID, f.Thread, f.ThreadName)
	}
	switch f.Kind {
	case StrayClose:
		descriptor := fmt.Sprintf("a %s descriptor", f.DescriptorMode)
		if f.DescriptorAge > 0 {
			descriptor += fmt.Sprintf(", opened %s before,", durationOf(f.DescriptorAge))
		}
		what = fmt.Sprintf("%s closed %s while it held %s.", who, descriptor, f.lockName())
		why = "On a plain disk that drops the lock."
		if phrase := evidencePhrases[f.Evidence]; phrase != "" {
			why += fmt.Sprintf(" It was still needed: %s %s later.", phrase, durationOf(f.NeededAfter))
		}
	case SQLiteCopies:
		what = who + " uses this database through two copies of SQLite."
		why = "On a plain disk each drops the other's locks."
		if len(f.Libraries) > 0 {
			why += " It has loaded " + strings.Join(f.Libraries, ", ") + "."
		}
	case Replaced:
		what = fmt.Sprintf("%s got %s while pid %d still held one on an earlier file of that name.", who, f.lockName(), f.HolderPID)
		why = fmt.Sprintf("%s (pid %d) had removed or replaced that file. rlfs cannot prevent this.", f.RemoverCommand, f.RemoverPID)
	}
	return what, why
}

// Cure says how to mend the program.
func (f *Finding) Cure() string {
	switch {
	case f.Kind == SQLiteCopies:
		return "use one copy for this database, or run under 'rlfs protect'"
	case f.Kind == Replaced:
		return "never remove a lock file; or remove it only while holding its lock, and check the name again after locking"
	case f.SQLite != "":
		return "leave the file to SQLite, or open it in another process, or run under 'rlfs protect'"
	}
	return "keep that descriptor open, or lock with F_OFD_SETLK, or run under 'rlfs protect'"
}

// maxFindings bounds a Set.
const maxFindings = 1000

// A Set has findings in the order in which they came. Repeats by a program on a file are one. It is
// for one goroutine at a time, and its zero value is empty.
type Set struct {
	Findings []Finding
	// LeftOut counts those for which there was no room.
	LeftOut int
	index   map[setKey]int
}

type setKey struct {
	kind          Kind
	path, command string
}

// Add reports whether a finding is new, and has been kept.
func (s *Set) Add(f *Finding) (isNew bool) {
	key := setKey{f.Kind, f.Path, f.Command}
	if at, found := s.index[key]; found {
		s.Findings[at].Count += f.Count
		return false
	}
	// Accepted findings leave room for the others, which decide the result.
	if len(s.Findings) >= maxFindings || f.Accepted && len(s.Findings) >= maxFindings/2 {
		s.LeftOut++
		return false
	}
	if s.index == nil {
		s.index = map[setKey]int{}
	}
	s.index[key] = len(s.Findings)
	s.Findings = append(s.Findings, *f)
	return true
}
