// Package findings says what a finding is, which rules accept one, and how findings are shown: as text
// when they come, in a summary, and as JSON. Every front end that looks for faults reports through it.
//
// Every path and name is escaped before it reaches a terminal. Report.mu is the only mutex.
package findings

import (
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/table"
)

// Kind is a kind of finding.
type Kind string

// The kinds.
const (
	StrayClose   Kind = "close"
	SQLiteCopies Kind = "sqlite-copies"
	Replaced     Kind = "replaced"
	Removed      Kind = "removed"
	Unlocked     Kind = "unlocked"
	Split        Kind = "split"
)

// Kinds lists those that an audit can find.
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
	DescriptorMode string         `json:"descriptor_mode,omitempty"`
	DescriptorAge  float64        `json:"descriptor_age_seconds,omitempty"`
	Evidence       audit.Evidence `json:"needed,omitempty"`
	NeededAfter    float64        `json:"needed_after_seconds,omitempty"`

	// Libraries is for SQLiteCopies.
	Libraries []string `json:"libraries,omitempty"`

	// These are for Replaced, where PID is the second holder.
	HolderPID      int    `json:"holder_pid,omitempty"`
	RemoverPID     int    `json:"remover_pid,omitempty"`
	RemoverCommand string `json:"remover_command,omitempty"`

	// Database names the engine, and Part which of its files has been removed.
	Database string `json:"database,omitempty"`
	Part     Part   `json:"part,omitempty"`
	// WALs is for Split: that of PID, and that of HolderPID.
	WALs []string `json:"wals,omitempty"`
	// PIDs has each process of a finding of 'rlfs check'.
	PIDs []int `json:"pids,omitempty"`

	// IsRunning says that it is of 'rlfs check', which sees a state and not its cause. Directory is then the
	// file's, as the process knows it.
	IsRunning bool   `json:"-"`
	HasWAL    bool   `json:"-"`
	Directory string `json:"-"`

	// Accepted says that the user knows of it.
	Accepted bool `json:"-"`
}

// SQLite is a value of Finding.Database.
const SQLite = "SQLite"

// Part is one of a database's files.
type Part string

// The parts.
const (
	DatabasePart Part = "database"
	WALPart      Part = "WAL"
	IndexPart    Part = "WAL index"
	JournalPart  Part = "journal"
	LockPart     Part = "lock file"
)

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

var evidencePhrases = map[audit.Evidence]string{
	audit.ByCall:    "the process made another lock call on the file",
	audit.ByChange:  "the file had changed",
	audit.ByRefusal: "another program asked for it",
	audit.ByTime:    "the process still held it",
}

func durationOf(seconds float64) string {
	if seconds < 1 {
		return fmt.Sprintf("%.3g ms", seconds*1000)
	}
	return fmt.Sprintf("%.1f s", seconds)
}

// Story says in a sentence what the process did, and in another why that matters. Names are not escaped.
func (f *Finding) Story() (what, why string) {
	if f.IsRunning {
		return f.storyOfRunning()
	}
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
		why = "On a plain disk each drops the other's locks." + f.namesOfLibraries()
	case Replaced:
		what = fmt.Sprintf("%s got %s while pid %d still held one on an earlier file of that name.", who, f.lockName(), f.HolderPID)
		why = fmt.Sprintf("%s (pid %d) had removed or replaced that file. rlfs cannot prevent this.", f.RemoverCommand, f.RemoverPID)
	}
	return what, why
}

func (f *Finding) namesOfLibraries() string {
	if len(f.Libraries) == 0 {
		return ""
	}
	return " It has loaded " + strings.Join(f.Libraries, ", ") + "."
}

const cureOfReplaced = "never remove a lock file; or remove it only while holding its lock, and check the name again after locking"

// Cure says how to mend the program.
func (f *Finding) Cure() string {
	switch {
	case f.IsRunning:
		return strings.Join(f.stepsOfRunning(), "\n")
	case f.Kind == SQLiteCopies:
		return "use one copy for this database, or run under 'rlfs protect'"
	case f.Kind == Replaced:
		return cureOfReplaced
	case f.SQLite != "":
		return "leave the file to SQLite, or open it in another process, or run under 'rlfs protect'"
	}
	return "keep that descriptor open, or lock with F_OFD_SETLK, or run under 'rlfs protect'"
}

// OfClose returns the finding that a suspicion becomes. Its Details have to be a Finding, with what
// is known of the descriptor and the thread.
func OfClose(s *audit.Suspicion, evidence audit.Evidence, now time.Duration) Finding {
	f, _ := s.Details.(Finding)
	f.Kind = StrayClose
	f.PID = s.PID
	f.Thread = s.Thread
	f.Count = s.Count
	f.SetLock(s.Lock.Range, s.Lock.Type)
	f.Evidence = evidence
	f.NeededAfter = (now - s.At).Seconds()
	return f
}

var modeNames = map[int]string{unix.O_RDONLY: "read-only", unix.O_WRONLY: "write-only", unix.O_RDWR: "read-write"}

// ModeName returns the DescriptorMode for the flags of an open.
func ModeName(flags int) string { return modeNames[flags&unix.O_ACCMODE] }
