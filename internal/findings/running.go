package findings

import (
	"fmt"
	"strings"

	"github.com/rlfs/rlfs/internal/sys/text"
)

// This file has the words for what 'rlfs check' finds in a running process.

func nameProcesses(command string, pids []int) string {
	const most = 3
	switch {
	case len(pids) == 1:
		return fmt.Sprintf("%s (pid %d)", command, pids[0])
	case len(pids) > most:
		return fmt.Sprintf("%s (pid %d and %d more)", command, pids[0], len(pids)-1)
	}
	return fmt.Sprintf("%s (pids %s)", command, strings.ReplaceAll(strings.Trim(fmt.Sprint(pids), "[]"), " ", ", "))
}

func (f *Finding) storyOfRunning() (what, why string) {
	who := nameProcesses(f.Command, f.PIDs)
	const secondWriter = "A second program can now open it, and the two would corrupt it."
	switch {
	case f.Kind == Unlocked && f.Part == LockPart:
		return fmt.Sprintf("%s has this %s database open, and its lock file has been removed.", who, f.Database), secondWriter
	case f.Kind == Unlocked && f.SQLite == "SHARED":
		return who + " has this WAL database open, and has lost its lock on it.",
			"The next program that opens and closes it will remove the WAL, and later commits will be lost."
	case f.Kind == Unlocked && f.Database == SQLite:
		return who + " has this WAL database open, and has lost its lock on the WAL index.",
			"The next program that opens it will truncate the index, which can crash this one or lose commits."
	case f.Kind == Unlocked && f.Database == "LMDB":
		return who + " has this LMDB database open, and has lost its lock on it.", "The next program that opens it will reset its writer's mutex and its table of readers."
	case f.Kind == Unlocked:
		return fmt.Sprintf("%s has this %s database open, and has lost its lock on it.", who, f.Database), secondWriter
	case f.Kind == Removed && f.Part == WALPart:
		return who + " uses a WAL that has been removed.", "No other program sees its commits, and a restart can lose them."
	case f.Kind == Removed && f.Part == IndexPart:
		return who + " uses a WAL index that has been removed.", "Its locks no longer keep out a writer that opens the database now."
	case f.Kind == Removed:
		return who + " uses a database file that has been replaced.", "It does not see the new file, and none of its commits goes there."
	case f.Kind == Split:
		return fmt.Sprintf("%s uses this database with the WAL %s, and pid %d with %s.", who, f.WALs[0], f.HolderPID, f.WALs[1]),
			"Neither sees the other's commits, and their checkpoints will corrupt it."
	case f.Kind == Replaced:
		return fmt.Sprintf("%s holds %s, and pid %d holds one on a removed file of that name.", who, f.lockName(), f.HolderPID), "Each believes that it is the only holder."
	}
	return who + " has this database open through two copies of SQLite.", "When one closes it, it drops the other's locks." + f.namesOfLibraries()
}

// stepsOfRunning says what to do, a step a line.
func (f *Finding) stepsOfRunning() []string {
	const restart = "Restart it before another program opens the database."
	protect := fmt.Sprintf("To be safe until it is mended: rlfs protect %s -- COMMAND", text.Quote(f.Directory))
	rescue := "Before you restart it: rlfs check --rescue DIR " + text.Quote(f.Path)
	switch {
	case f.Kind == Unlocked && f.Part == LockPart:
		return []string{restart, "To cure: never remove a lock file."}
	case f.Kind == Unlocked:
		return []string{restart, "To find the cause: rlfs audit -- COMMAND", protect}
	case f.Kind == Removed && f.Database == SQLite:
		return []string{rescue}
	case f.Kind == Removed:
		return []string{"Before you restart it, export its data through the program itself."}
	case f.Kind == Split:
		return []string{rescue, "To cure: give each program the database's directory, and not only its file."}
	case f.Kind == Replaced:
		return []string{"To cure: " + cureOfReplaced + "."}
	}
	return []string{"To cure: use one copy for this database.", protect}
}

// NoteKind is a kind of note.
type NoteKind string

// The kinds of note.
const (
	Inherited   NoteKind = "inherited"
	LongReader  NoteKind = "long-reader"
	Orphan      NoteKind = "orphan"
	KeptByMount NoteKind = "kept-by-mount"
	Nameless    NoteKind = "nameless"
)

// A Note is worth knowing, though no data is in danger now. Its JSON is a promise to users.
type Note struct {
	Kind    NoteKind `json:"kind"`
	Path    string   `json:"path"`
	PID     int      `json:"pid"`
	PIDs    []int    `json:"pids"`
	Command string   `json:"command"`
	// OtherPID is for Inherited: the process that has opened the connection.
	OtherPID int    `json:"parent_pid,omitempty"`
	Message  string `json:"message"`
}

func (n *Note) story() string {
	who := nameProcesses(n.Command, n.PIDs)
	switch n.Kind {
	case Inherited:
		return fmt.Sprintf("%s has inherited a connection from pid %d, without its locks. That is safe only if it never uses this database.", who, n.OtherPID)
	case LongReader:
		return who + " has a read transaction that keeps the WAL from being reset, so the WAL grows."
	case Orphan:
		return who + " keeps a lock alive whose taker has exited."
	case KeptByMount:
		return who + " would have lost its lock on a plain disk. Only the rlfs mount keeps its commits safe."
	}
	return who + " uses a database that has been removed. To save it: rlfs check --rescue DIR " + text.Quote(n.Path)
}
