package findings

import (
	"fmt"
	"strings"

	"github.com/rlfs/rlfs/internal/sys/text"
)

// A Check has the result of 'rlfs check'.
type Check struct {
	set   Set
	notes []Note
	// noteAt has the position of each note, by its kind, path and command.
	noteAt map[[3]string]int

	Databases int
	// Unknown has the databases whose locks could not be read.
	Unknown []string
	// Unseen counts the processes that could not be read. The fields after it say that there may be others.
	Unseen                             int
	SeesOnlyNamespace, ProcHidesOthers bool
	IsRoot                             bool

	// Copies has what --rescue has made.
	Copies []Copy
}

// A Copy is one that was to be made of a database. Its JSON is a promise to users.
type Copy struct {
	Path string `json:"path"`
	// PID is the process whose view it has, or 0 for that of a program which opens the database now.
	PID        int    `json:"pid"`
	File       string `json:"file,omitempty"`
	IsVerified bool   `json:"verified"`
	// IsPrecaution says that it is of the database file alone, which may have another program's commits.
	IsPrecaution bool   `json:"precaution,omitempty"`
	Error        string `json:"error,omitempty"`
}

// Add takes a finding. The processes of one program share one.
func (c *Check) Add(f *Finding) {
	f.PIDs = []int{f.PID}
	c.set.Add(f)
}

// AddNote takes a note, likewise.
func (c *Check) AddNote(n Note) {
	key := [3]string{string(n.Kind), n.Path, n.Command}
	at, found := c.noteAt[key]
	if !found {
		if c.noteAt == nil {
			c.noteAt = map[[3]string]int{}
		}
		at = len(c.notes)
		c.noteAt[key] = at
		c.notes = append(c.notes, n)
	}
	note := &c.notes[at]
	note.PIDs = append(note.PIDs, n.PID)
	note.Message = note.story()
}

// Count returns the number of findings.
func (c *Check) Count() int { return len(c.set.Findings) + c.set.LeftOut }

// Text returns the report. A quiet one has only findings and copies.
func (c *Check) Text(quiet bool) string {
	var b strings.Builder
	say := func(format string, args ...any) { b.WriteString(text.Line(fmt.Sprintf(format, args...)) + "\n") }
	for i := range c.set.Findings {
		f := &c.set.Findings[i]
		what, why := f.Story()
		say("%s: %s", f.Path, what)
		say("  %s", why)
		for _, step := range f.stepsOfRunning() {
			say("  %s", step)
		}
	}
	c.describeCopies(say)
	if quiet {
		return b.String()
	}
	for i := range c.notes {
		say("note: %s: %s", c.notes[i].Path, c.notes[i].Message)
	}
	for _, name := range c.Unknown {
		say("not checked: %s: its filesystem does not show its locks to this user.", name)
	}
	say("%s", c.summary())
	return b.String()
}

func (c *Check) describeCopies(say func(format string, args ...any)) {
	for i, made := range c.Copies {
		if i+1 < len(c.Copies) && c.Copies[i+1].Path == made.Path && !c.Copies[i+1].IsPrecaution && (i == 0 || c.Copies[i-1].Path != made.Path) {
			say("%s: its WALs have diverged, so each is saved. A copy lacks the commits that only another has.", made.Path)
		}
		view := fmt.Sprintf("as pid %d sees it", made.PID)
		if made.IsPrecaution {
			view = "without that WAL, in case another program has committed too and the two have diverged"
		} else if made.PID == 0 {
			view = "as other programs see it"
		}
		switch {
		case made.File == "":
			say("%s: NOT saved: %s", made.Path, made.Error)
		case made.Error != "":
			say("%s: saved as %s, %s, but %s", made.Path, made.File, view, made.Error)
		case made.IsVerified:
			say("%s: saved as %s, %s. It passes SQLite's integrity check.", made.Path, made.File, view)
		default:
			say("%s: saved as %s, %s. It may be damaged if another program has written too: run 'pragma integrity_check' on it.", made.Path, made.File, view)
		}
	}
}

// summary never says more than was seen.
func (c *Check) summary() string {
	line := fmt.Sprintf("%s in %s.", countOf(c.Count(), "finding"), countOf(c.Databases-len(c.Unknown), "open database"))
	if c.set.LeftOut > 0 {
		line += fmt.Sprintf(" The last %d are left out.", c.set.LeftOut)
	}
	if c.Unseen > 0 {
		who := fmt.Sprintf("%d processes were", c.Unseen)
		if c.Unseen == 1 {
			who = "1 process was"
		}
		cure := "run as root"
		if c.IsRoot {
			cure = "run as their user, or with CAP_SYS_PTRACE,"
		}
		line += fmt.Sprintf(" %s not seen: %s to see more.", who, cure)
	}
	if c.ProcHidesOthers {
		line += " /proc hides the processes of other users."
	}
	if c.SeesOnlyNamespace {
		line += " Processes outside this pid namespace were not seen."
	}
	return line
}

// JSON returns the report.
func (c *Check) JSON() []byte {
	all := struct {
		Findings  []jsonFinding `json:"findings"`
		Notes     []Note        `json:"notes"`
		Databases int           `json:"databases"`
		Unseen    int           `json:"unseen"`
		Unknown   []string      `json:"unchecked,omitempty"`
		LeftOut   int           `json:"left_out,omitempty"`
		Copies    []Copy        `json:"rescued,omitempty"`
	}{[]jsonFinding{}, append([]Note{}, c.notes...), c.Databases, c.Unseen, c.Unknown, c.set.LeftOut, c.Copies}
	for _, f := range c.set.Findings {
		all.Findings = append(all.Findings, jsonOf(f))
	}
	return marshal(all)
}
