package findings

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/text"
)

// A Report has the findings of one audit.
type Report struct {
	Out io.Writer
	// Cwd is the directory from which paths are shown.
	Cwd string
	// Aborts says that the audit has --abort.
	Aborts bool
	// Incomplete says that findings may have been missed.
	Incomplete bool

	mu  sync.Mutex // guards set, and keeps the lines of two findings apart
	set Set
}

// Add takes findings, and prints those that are new and not accepted. leftOut counts those for which a
// server had no room.
func (r *Report) Add(found []Finding, leftOut int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.set.LeftOut += leftOut
	for i := range found {
		f := &found[i]
		isNew := r.set.Add(f)
		if !isNew || f.Accepted {
			continue
		}
		what, why := f.Story()
		lines := fmt.Sprintf("rlfs audit: %s: %s\n  %s\n  To cure: %s.\n", r.pathOf(f), text.Line(what), text.Line(why), f.Cure())
		if f.Kind == StrayClose && !r.Aborts {
			lines += "  To see the line: repeat with --abort.\n"
		}
		fmt.Fprint(r.Out, lines)
	}
}

func (r *Report) pathOf(f *Finding) string {
	if rest, below := mounts.Below(f.Path, r.Cwd); below && r.Cwd != "" {
		return text.Line(strings.TrimPrefix(rest, "/"))
	}
	return text.Line(f.Path)
}

func countOf(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// The methods below follow the last Add.

// Fails reports whether there is a finding that is not accepted.
func (r *Report) Fails() bool {
	return slices.ContainsFunc(r.set.Findings, func(f Finding) bool { return !f.Accepted })
}

// Summarize prints a line for each finding that is not accepted, with its final count.
func (r *Report) Summarize() {
	var lines string
	accepted := 0
	for i := range r.set.Findings {
		f := &r.set.Findings[i]
		if f.Accepted {
			accepted++
		} else {
			lines += fmt.Sprintf("  %s: %s by %s, %s\n", r.pathOf(f), f.Kind, text.Line(f.Command), countOf(f.Count, "time"))
		}
	}
	title := "rlfs audit: " + countOf(len(r.set.Findings)-accepted, "finding")
	if accepted > 0 {
		title += fmt.Sprintf(", and %d accepted", accepted)
	}
	if r.set.LeftOut > 0 {
		title += fmt.Sprintf("; %d more are left out", r.set.LeftOut)
	}
	fmt.Fprint(r.Out, title, "\n", lines)
}

// jsonFinding is a promise to users: fields may be added, never changed.
type jsonFinding struct {
	Finding
	PathBytes []byte `json:"path_base64,omitempty"`
	Message   string `json:"message"`
	Cure      string `json:"cure"`
}

// JSON returns {"findings": [...]}. Accepted ones are in a list of their own.
func (r *Report) JSON() []byte {
	all := struct {
		Findings   []jsonFinding `json:"findings"`
		Accepted   []jsonFinding `json:"accepted,omitempty"`
		LeftOut    int           `json:"left_out,omitempty"`
		Incomplete bool          `json:"incomplete,omitempty"`
	}{Findings: []jsonFinding{}, LeftOut: r.set.LeftOut, Incomplete: r.Incomplete}
	for _, f := range r.set.Findings {
		entry := jsonOf(f)
		if f.Accepted {
			all.Accepted = append(all.Accepted, entry)
		} else {
			all.Findings = append(all.Findings, entry)
		}
	}
	return marshal(all)
}

func jsonOf(f Finding) jsonFinding {
	what, why := f.Story()
	entry := jsonFinding{Finding: f, Message: what + " " + why, Cure: f.Cure()}
	if !utf8.ValidString(f.Path) {
		entry.PathBytes = []byte(f.Path)
	}
	return entry
}

func marshal(report any) []byte {
	data, _ := json.MarshalIndent(report, "", "  ") // none of its types can fail
	return []byte(text.JSON(string(data)) + "\n")
}
