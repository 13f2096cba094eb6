package findings

import (
	"fmt"
	"slices"
	"strings"
)

// A Frame is one call in a stack. Its JSON is a promise to users.
type Frame struct {
	Function string `json:"function"`
	// File is the source file. Without debug information it is the executable or library, and Line is 0.
	File string `json:"file"`
	Line int    `json:"line"`
	// IsRuntime says that it is of the language's runtime or standard library.
	IsRuntime bool `json:"runtime,omitempty"`
}

func (f Frame) isOwnLine() bool { return !f.IsRuntime && f.Line > 0 }

// HasOwnLine reports whether a stack has a source line that is not the runtime's.
func HasOwnLine(stack []Frame) bool { return slices.ContainsFunc(stack, Frame.isOwnLine) }

// sites returns the innermost line of the program's own in each stack. The open comes first, since a collector closes anywhere.
func (f *Finding) sites() (sites []Frame) {
	for _, stack := range [][]Frame{f.OpenedStack, f.Stack, f.StartedStack} {
		if at := slices.IndexFunc(stack, Frame.isOwnLine); at >= 0 {
			sites = append(sites, stack[at])
		}
	}
	return sites
}

// Site returns the guilty line, or a zero Frame if that is not known.
func (f *Finding) Site() Frame { return append(f.sites(), Frame{})[0] }

var stackTitles = map[Kind]string{
	StrayClose: "closed at", Forked: "forked at", Removed: "removed at", Replaced: "removed at", Overwritten: "truncated at",
	SQLiteCopies: "locked at", OpenedTwice: "opened at",
}

// maxShownFrames bounds the lines of one stack in a report.
const maxShownFrames = 6

// describeStacks returns the lines that show a finding's stacks, not yet escaped. shorten makes a path relative.
func (f *Finding) describeStacks(shorten func(string) string) (lines []string) {
	opened := describeStack("opened at", f.OpenedStack, shorten)
	cause := describeStack(stackTitles[f.Kind], f.Stack, shorten)
	sites := f.sites()
	switch {
	case !HasOwnLine(f.OpenedStack):
		lines = cause
	case !HasOwnLine(f.Stack):
		lines = opened
	case sites[0] == sites[1]:
		lines = cause
	default:
		lines = slices.Concat(cause, opened)
	}
	lines = append(lines, describeStack("started at", f.StartedStack, shorten)...)
	if f.NoStack != "" {
		lines = append(lines, "No line is known: "+f.NoStack+".")
	}
	return lines
}

// describeStack leaves out the runtime's frames, unless there are no others.
func describeStack(title string, stack []Frame, shorten func(string) string) (lines []string) {
	shown := slices.DeleteFunc(slices.Clone(stack), func(f Frame) bool { return f.IsRuntime })
	if len(shown) == 0 {
		shown = stack
	}
	shown = shown[:min(len(shown), maxShownFrames)]
	indent := title + "  "
	for _, frame := range shown {
		place := shorten(frame.File)
		if frame.Line > 0 {
			place += fmt.Sprint(":", frame.Line)
		}
		if frame.Function != "" {
			place += " in " + frame.Function
		}
		lines = append(lines, indent+place)
		indent = strings.Repeat(" ", len(indent))
	}
	if folded := len(stack) - len(shown); folded > 0 {
		lines = append(lines, fmt.Sprintf("%s(and %s)", indent, countOf(folded, "other frame")))
	}
	return lines
}
