package findings

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/rlfs/rlfs/internal/rules/audit"
)

// This file has the words for what an audit finds.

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
	audit.ByChange:  "the process had changed the file",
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
		descriptor := fmt.Sprintf("a %s descriptor", cmp.Or(f.DescriptorMode, "second"))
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
	case Forked:
		what = who + " uses a WAL connection that was carried across fork, and has none of its locks."
		why = "On a plain disk the next program to close the database removes the WAL, and later commits are lost."
	case Removed:
		what = fmt.Sprintf("%s began to write after %s had removed or renamed the %s.", who, f.remover(), f.Part)
		why = "Its commits can be lost, or corrupt the database. rlfs cannot prevent this."
	case Overwritten:
		what = fmt.Sprintf("%s truncated this database while pid %d had it in use.", who, f.HolderPID)
		why = "The new contents will be mixed with the old WAL and cached pages. rlfs cannot prevent this."
	case OpenedTwice:
		what = who + " opened this LMDB environment a second time."
		why = "On a plain disk that resets its table of readers, and the first close drops the other's lock."
	case Replaced:
		what = fmt.Sprintf("%s got %s while pid %d still held one on an earlier file of that name.", who, f.lockName(), f.HolderPID)
		why = f.remover() + " had removed or replaced that file. rlfs cannot prevent this."
	}
	return what, why
}

func (f *Finding) remover() string {
	if f.RemoverPID == 0 {
		return "Some program"
	}
	return fmt.Sprintf("%s (pid %d)", f.RemoverCommand, f.RemoverPID)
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
	case f.Kind == Forked:
		return "close the connection before the fork, and open a new one after it; or run under 'rlfs protect'"
	case f.Kind == Removed || f.Kind == Overwritten:
		return "close every connection first; or restore a backup through SQLite, as the shell's .restore does"
	case f.Kind == OpenedTwice:
		return "open each environment once in a process, and share it"
	case f.SQLite != "":
		return "leave the file to SQLite, or open it in another process, or run under 'rlfs protect'"
	}
	return "keep that descriptor open, or lock with F_OFD_SETLK, or run under 'rlfs protect'"
}
