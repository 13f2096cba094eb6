// Package findings says what a finding is, which rules accept one, and how findings are shown: as text
// when they come, in a summary, and as JSON. Every front end that looks for faults reports through it.
//
// Every path and name is escaped before it reaches a terminal. Report.mu is the only mutex.
package findings

import (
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
	Forked       Kind = "forked"
	Overwritten  Kind = "overwritten"
	OpenedTwice  Kind = "opened-twice"
	Unlocked     Kind = "unlocked"
	Split        Kind = "split"
)

// Kinds lists those that an audit can find.
var Kinds = []Kind{StrayClose, SQLiteCopies, Forked, Removed, Overwritten, OpenedTwice, Replaced}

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

	// HolderPID is the other process: the first holder for Replaced, the parent for Forked, and the database's
	// user for Overwritten. The remover is for Replaced and Removed.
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

	// Stack shows the cause, and OpenedStack where a descriptor was opened. StartedStack shows where the process was
	// started, if Stack has no source lines. NoStack says why a stack is missing.
	Stack        []Frame `json:"stack,omitempty"`
	OpenedStack  []Frame `json:"opened_stack,omitempty"`
	StartedStack []Frame `json:"started_stack,omitempty"`
	NoStack      string  `json:"no_stack,omitempty"`
	// Aborted says that its thread has got SIGABRT.
	Aborted bool `json:"aborted,omitempty"`

	// At is the time of its cause, on CLOCK_BOOTTIME.
	At time.Duration `json:"-"`
	// Accepted says that the user knows of it, and Rule is the position of the first rule that does.
	Accepted bool `json:"-"`
	Rule     int  `json:"-"`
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

// OfClose returns the finding that a suspicion becomes. Its Details have to be a Finding, with what
// is known of the descriptor and the thread.
func OfClose(s *audit.Suspicion, evidence audit.Evidence, now time.Duration) Finding {
	f, _ := s.Details.(Finding)
	f.Kind = StrayClose
	f.PID = s.PID
	f.Thread = s.Thread
	f.Count = s.Count
	f.SetLock(s.Lock.Range, s.Lock.Type)
	f.At = s.At
	f.Evidence = evidence
	f.NeededAfter = (now - s.At).Seconds()
	return f
}

var modeNames = map[int]string{unix.O_RDONLY: "read-only", unix.O_WRONLY: "write-only", unix.O_RDWR: "read-write"}

// ModeName returns the DescriptorMode for the flags of an open.
func ModeName(flags int) string { return modeNames[flags&unix.O_ACCMODE] }

var (
	kindOfFault  = map[audit.Fault]Kind{audit.SecondCopy: SQLiteCopies, audit.OpenedTwice: OpenedTwice, audit.WritesAfterLoss: Removed}
	partOfSuffix = map[string]Part{"": DatabasePart, dblocks.WALSuffix: WALPart, dblocks.IndexSuffix: IndexPart, dblocks.JournalSuffix: JournalPart}
)

// OfCall returns a finding for the process that asks for a lock on a file.
func OfCall(kind Kind, call *audit.Call, path string) Finding {
	f := Finding{Kind: kind, PID: call.PID, Count: 1}
	f.SetLock(call.Range, call.Type)
	f.SetPath(path)
	if kind == Forked {
		f.Path = strings.TrimSuffix(path, dblocks.IndexSuffix)
	}
	return f
}

// OfFault is OfCall for what audit.Databases.Asking has returned.
func OfFault(fault audit.Fault, loss *audit.Loss, call *audit.Call, path string) Finding {
	f := OfCall(kindOfFault[fault], call, path)
	if loss != nil {
		f.Path, f.Database, f.Part = loss.Database, SQLite, partOfSuffix[loss.Suffix]
		f.RemoverPID, f.RemoverCommand = loss.Remover.PID, loss.Remover.Command
	}
	return f
}

// OfOverlap returns the finding for two holders of one name.
func OfOverlap(o *audit.Overlap) Finding {
	f := Finding{Kind: Replaced, Path: o.Path, PID: o.New.PID, Thread: o.New.Thread, Count: 1, HolderPID: o.Old.PID}
	f.SetLock(o.New.Range, o.New.Type)
	f.RemoverPID, f.RemoverCommand = o.Remover.PID, o.Remover.Command
	return f
}
