package report

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/mattn/go-runewidth"

	"github.com/rlfs/rlfs/internal/sys/text"
)

const none = "no locks\n"

func (f *file) title() string { return text.Name(f.path) + choose(f.deleted, " (deleted)", "") }

func (e *entry) span() string {
	return choose(e.Flock, "flock", strings.TrimSpace(fmt.Sprintf("%d+%d %s", e.Start, e.Len(), e.sqlite)))
}

func (e *entry) color() string {
	if e.Waiting {
		return yellow
	}
	return choose(e.Type.String() == "write", red, green)
}

func listOf(processes []process) string {
	names := make([]string, len(processes))
	for i, p := range processes {
		names[i] = fmt.Sprintf("%d (%s)", p.PID, text.Name(p.Command))
	}
	return strings.Join(names, ", ")
}

func (e *entry) remark() string {
	if e.cure != "" {
		return e.situation() + "; to cure, mount with " + text.Line(e.cure)
	}
	return e.situation()
}

func (e *entry) situation() string {
	switch {
	case outside(&e.Lock):
		return "kernel lock"
	case len(e.waitsFor) > 0:
		return "waits for " + listOf(e.waitsFor)
	case e.Exited && len(e.openBy) > 0:
		return "exited; open in " + listOf(e.openBy)
	case e.Exited:
		return "exited"
	}
	return ""
}

func ageOf(seconds float64) string {
	switch s := int(seconds); {
	case s < 10:
		return fmt.Sprintf("%.1fs", seconds)
	case s < 120:
		return fmt.Sprintf("%ds", s)
	case s < 2*3600:
		return fmt.Sprintf("%dm", s/60)
	case s < 2*86400:
		return fmt.Sprintf("%dh", s/3600)
	default:
		return fmt.Sprintf("%dd", s/86400)
	}
}

var headings = []string{"PATH", "STATE", "TYPE", "RANGE", "PID", "COMMAND", "USER", "AGE", "NOTE"}

const (
	pathColumn    = 0
	commandColumn = 5
	noteColumn    = 8
	gap           = "  "
)

// Table returns a row for each lock, waiter and refusal. On a narrow screen, paths lose
// their beginning and a note moves to a line of its own.
func (s *Survey) Table(screen Screen) string {
	if len(s.files) == 0 {
		return none
	}
	rows := [][]string{headings}
	colors := []string{bold}
	for _, f := range s.files {
		title := f.title()
		for i := range f.entries {
			e := &f.entries[i]
			rows = append(rows, []string{
				title, e.state(), e.Type.String(), e.span(), strconv.Itoa(e.PID), text.Name(e.Command), text.Name(e.user), choose(outside(&e.Lock), "-", ageOf(e.age)), e.remark(),
			})
			colors = append(colors, choose(e.Waiting, yellow, ""))
		}
		for i := range f.refusals {
			r := &f.refusals[i]
			rows = append(rows, []string{
				title, "refused", r.Type.String(), r.span(), strconv.Itoa(r.PID), text.Name(r.Command), text.Name(r.user), ageOf(r.age), r.remark(),
			})
			colors = append(colors, yellow)
		}
	}
	widths, notesBelow := fit(rows, screen.Width)
	var b strings.Builder
	for i, row := range rows {
		line := runewidth.FillRight(screen.tail(row[pathColumn], widths[pathColumn]), widths[pathColumn])
		for c := pathColumn + 1; c < noteColumn; c++ {
			line += gap + runewidth.FillRight(screen.head(row[c], widths[c]), widths[c])
		}
		if !notesBelow {
			line += gap + row[noteColumn]
		}
		b.WriteString(screen.paint(colors[i], screen.Clip(strings.TrimRight(line, " "))) + "\n")
		if notesBelow && i > 0 && row[noteColumn] != "" {
			b.WriteString(screen.paint(colors[i], screen.Clip(gap+row[noteColumn])) + "\n")
		}
	}
	return b.String()
}

func fit(rows [][]string, room int) (widths []int, notesBelow bool) {
	widths = make([]int, len(headings))
	for _, row := range rows {
		for c, cell := range row {
			widths[c] = max(widths[c], runewidth.StringWidth(cell))
		}
	}
	over := len(gap)*noteColumn - room
	for _, width := range widths {
		over += width
	}
	if room == 0 || over <= 0 {
		return widths, false
	}
	over -= len(gap) + widths[noteColumn]
	for _, limit := range []struct{ column, least int }{{pathColumn, 20}, {commandColumn, 7}, {pathColumn, 8}} {
		cut := max(min(over, widths[limit.column]-limit.least), 0)
		widths[limit.column] -= cut
		over -= cut
	}
	return widths, true
}
